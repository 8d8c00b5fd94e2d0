# OzNet on spectrograms (Ozaltin and Yeniay, 2023), scored on subjects that it has never seen.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 500
  windows_per_class: 300  # Shared among all of a class's signals.
  split: subject
  val_fraction: 0.15
  test_fraction: 0.2
  batch_size: 16
  pipeline:
    - minmax
    - {name: stft, window: kaiser, length: 64, overlap: 0.9, scale: db}
    - {name: image, size: 227, colormap: jet}
    - center
model:
  backbone: oznet
  optimizer: sgd
  lr: 1.0e-4
  momentum: 0.95
heads:
  - svm
explain:
  explainer: shap
  explainer_options: {samples: 48}  # Each takes a pass through a large network.
trainer:
  max_epochs: 20
