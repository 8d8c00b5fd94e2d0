# A quick start for your own recordings: add --data.dataset labels.xlsx, or a folder of classes.
data:
  fs: 128
  window: 640
  leads: main
  windows_per_signal: 100
  pipeline: [zscore]
model:
  backbone: resnet1d
  backbone_options: {width: 16, blocks: 1}
  optimizer: adamw
  lr: 1.0e-3
heads:
  - logistic
explain:
  windows_per_class: 5
trainer:
  max_epochs: 15
