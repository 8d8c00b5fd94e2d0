# A small classifier of N, S, V and F beats in any one lead. holter-beats.yaml is the stronger one.
data:
  dataset: mixed-beats
  split: official
  fs: 128
  window: 128
  pad: true
  leads: each
  test_leads: main
  context: [rr, dominant-beat, atrial]
  batch_size: 256
  pipeline:
    - time-warp
    - wander
    - noise
    - zscore
    - upright
model:
  backbone: resnet1d
  backbone_options: {width: 8, blocks: 1, kernel: 5}
  optimizer: adamw
  lr: 3.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
  class_balance: 0.2
  context_noise: 0.5
calibrate: true
explain:
  windows_per_class: 10
trainer:
  max_epochs: 3
  # The validation subjects only calibrate: they are too few to pick the best epoch.
  check_val_every_n_epoch: 3
