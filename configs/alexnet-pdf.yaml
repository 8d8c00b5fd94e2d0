# AlexNet on densities (AL-Bayati et al., 2022), scored on subjects that it has never seen.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 500
  windows_per_class: 300
  split: subject
  batch_size: 250
  pipeline:
    - extreme-value
    - {name: cwt, wavelet: amor}
    - {name: image, size: 227}
model:
  backbone: alexnet
  weights: imagenet
  optimizer: sgd
  lr: 1.0e-3
trainer:
  max_epochs: 30
