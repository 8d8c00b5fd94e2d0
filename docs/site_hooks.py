"""Makes pages of the repository's files that the docs link to, so that one link serves both."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
TOP_PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")
_OUT_OF_DOCS = re.compile(r"\]\(\.\./([\w./-]+)\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    texts = {name: _as_if_in_docs((ROOT / name).read_text("utf-8")) for name in TOP_PAGES}
    linking = [*texts.values(), *(page.content_string for page in files.documentation_pages())]
    for path in {path for text in linking for path in _OUT_OF_DOCS.findall(text)} - {*TOP_PAGES}:
        texts[f"files/{path}.md"] = _shown(ROOT / path)
    for name, text in texts.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    def target(link: re.Match[str]) -> str:
        return f"]({link[1]})" if link[1] in TOP_PAGES else f"](files/{link[1]}.md)"

    return _OUT_OF_DOCS.sub(target, markdown)


def _as_if_in_docs(text: str) -> str:
    return re.sub(r'(\]\(|src=")(?![a-z]+:|#)', r"\1../", text).replace("../docs/", "")


def _shown(path: Path) -> str:
    """A file, or each file of a folder."""
    title = f"# {path.relative_to(ROOT)}\n\n"
    if not path.is_dir():
        return f"{title}````{path.suffix[1:]}\n{path.read_text('utf-8')}````\n"
    inner = (file for file in sorted(path.rglob("*")) if file.suffix in (".py", ".toml", ".yaml"))
    return title + "\n".join(f"#{_shown(file)}" for file in inner)
