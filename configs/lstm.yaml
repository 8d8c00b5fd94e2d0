# Two LSTM layers (Cinar and Tuncer, 2021), scored on subjects that it has never seen.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 771  # Each of a signal's 85 pieces is an example.
  windows_per_class: 2000
  split: subject
  batch_size: 128
model:
  backbone: lstm
  backbone_options: {steps: 1}
  lr: 1.0e-3
trainer:
  max_epochs: 30
  gradient_clip_val: 1
