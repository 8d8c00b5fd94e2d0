# A person's age in years from twelve leads of PTB-XL, with the official folds.
data:
  dataset: ptb-xl
  task: regression
  split: official
  fs: 100
  window: 1000
  leads: [I, II, III, aVR, aVL, aVF, V1, V2, V3, V4, V5, V6]
  pipeline:
    - {name: time-warp, factor: 1.02, shift_s: 0.5}
    - wander
model:
  backbone: resnet1d
  backbone_options: {width: 16, blocks: 1}
  loss: huber
  optimizer: adamw
  lr: 3.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
heads:
  - ridge
explain:
  windows_per_class: 10
trainer:
  max_epochs: 30
