# Two LSTM layers (Cinar and Tuncer, 2021), scored on subjects that it has never seen.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 65535
  split: subject
  batch_size: 16
model:
  backbone: lstm  # 85 steps of 771 samples.
  lr: 1.0e-4
trainer:
  max_epochs: 15
  gradient_clip_val: 1
