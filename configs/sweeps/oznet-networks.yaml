# Tables 3 and 4 of Ozaltin and Yeniay (2023). Afterwards:
#   ecgflow compare DIR@network=oznet DIR@network=alexnet
base: paper/oznet.yaml
heads: []
grid:
  network:
    oznet: {}
    alexnet:
      model.backbone: alexnet
      model.weights: imagenet
      data.pipeline: [minmax, cwt, image]
    squeezenet:
      model.backbone: squeezenet
      model.weights: imagenet
      data.pipeline: [minmax, cwt, image]
  data.window: [360, 500, 1000]
  data.pipeline.cwt.wavelet: [amor, bump, morse]
