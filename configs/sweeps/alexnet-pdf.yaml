# Tables 2 and 3 of AL-Bayati et al. (2022), with and without the density.
base: paper/alexnet-pdf.yaml
grid:
  density:
    with: {}
    without: {data.pipeline: [cwt, image]}
  setting:
    batch-250: {}
    batch-200: {data.batch_size: 200}
    batch-150: {data.batch_size: 150}
    lr-0.0025: {model.lr: 0.0025}
    lr-0.005: {model.lr: 0.005}
