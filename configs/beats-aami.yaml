# The AAMI classes N, S, V and F of single beats, on the usual split of the MIT-BIH Arrhythmia
# Database: its 22 recordings called DS1 train, and the 22 called DS2 test.
data:
  dataset: aami-beats
  split: official
  val_fraction: 0  # DS1 has too few people with S beats to spare any.
  fs: 128
  window: 128
  pad: true
  leads: each
  test_leads: main
  context: [rr, dominant-beat]
  batch_size: 256
  pipeline:
    - time-warp
    - wander
    - noise
    - polarity
    - zscore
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
  windows_per_class: 10
trainer:
  max_epochs: 4
