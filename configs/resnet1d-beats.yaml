# A quick start for your own annotated beats: add --data.dataset list.csv, with the columns path,
# annotations and subject, or a folder of WFDB records. --data.dataset_options.labels aami groups
# WFDB's symbols.
data:
  fs: 128
  window: 128
  pad: true
  leads: main
  context: [rr, dominant-beat]
  batch_size: 64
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
explain:
  windows_per_class: 5
trainer:
  max_epochs: 6
