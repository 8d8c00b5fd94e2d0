# The published protocol of Cinar and Tuncer (2021). One person's leads may be on both sides.
# For a score on new patients, use lstm.yaml.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 65535
  split: window
  val_fraction: 0
  batch_size: 16
model:
  backbone: lstm  # 85 steps of 771 samples.
  lr: 1.0e-4
trainer:
  max_epochs: 15
  gradient_clip_val: 1
