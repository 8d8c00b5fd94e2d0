site_name: ecgflow
use_directory_urls: false  # So that site/index.html also works without a server.
theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}
extra_css: [site.css]
hooks: [docs/site_hooks.py]
exclude_docs: "/site_hooks.py\n__pycache__/"
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: /files/
markdown_extensions: [pymdownx.superfences, pymdownx.highlight: {use_pygments: false}, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            heading_level: 3

nav:
  - Home: README.md
  - Tutorials:
      - install.md
      - first-steps.md
      - own-data.md
      - In Lightning: files/examples/plain_lightning.py.md
      - In scikit-learn: files/examples/scikit_learn.py.md
  - Guides:
      - glossary.md
      - Recordings: [analysis.md, formats.md, scoring.md]
      - Training:
          [data.md, annotations.md, fine-tuning.md, regression.md, segmentation.md, augmentation.md,
           context.md, transforms.md, studies.md, scaling.md]
      - A finished run: [explanations.md, report.md, export.md]
      - Your own code: [lightning.md, python.md, plugins.md]
      - alternatives.md
      - The project: [CHANGELOG.md, CONTRIBUTING.md, development.md]
  - Reference: [api.md, commands.md, config.md, run-folder.md]
  - Results:
      - results.md
      - methods.md
      - Pretrained models: [pretrained.md, af.md, qrs.md, waves.md, analysis-results.md]
      - performance.md
