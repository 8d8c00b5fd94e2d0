# The published protocol of Cinar and Tuncer (2021). Pieces of one signal are on both sides.
# For a score on new patients, use lstm.yaml.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 771  # Each of a signal's 85 pieces is an example.
  signals_per_class: 30
  split: window
  val_fraction: 0
  test_per_class: 450
  batch_size: 128
model:
  backbone: lstm
  backbone_options: {steps: 1}
  lr: 1.0e-3
trainer:
  max_epochs: 30
  gradient_clip_val: 1
