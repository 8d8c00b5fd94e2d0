# The published protocol of AL-Bayati et al. (2022). Windows are split at random.
# For a score on new patients, use alexnet-pdf.yaml.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 500
  signals_per_class: 30
  windows_per_class: 300
  spacing: consecutive
  split: window
  val_fraction: 0
  test_per_class: 50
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
