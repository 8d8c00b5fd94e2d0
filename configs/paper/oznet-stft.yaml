# The STFT variant of Ozaltin and Yeniay (2023). Windows are split at random, so the same people
# are in training and test. For a score on new patients, use oznet-stft.yaml.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 500
  signals_per_class: 30
  windows_per_class: 300
  spacing: consecutive
  split: window
  val_fraction: 0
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
explain:
  explainer: shap
  explainer_options: {samples: 48}  # Each takes a pass through a large network.
trainer:
  max_epochs: 20
