# The steps of oznet.yaml with small images, on simulated ECGs. It downloads nothing.
data:
  dataset: simulated
  fs: 128
  window: 500
  windows_per_class: 300
  batch_size: 16
  pipeline:
    - minmax
    - {name: cwt, wavelet: amor}
    - {name: image, size: 67, colormap: jet}
    - center
model:
  backbone: oznet
  optimizer: sgd
  lr: 1.0e-3
  momentum: 0.9
heads:
  - svm
explain:
  windows_per_class: 3
trainer:
  max_epochs: 6
