# A 1D residual network on PTB-XL's five diagnostic superclasses, with the official folds.
data:
  dataset: ptb-xl
  split: official
  fs: 100
  window: 1000
  leads: [I, II, III, aVR, aVL, aVF, V1, V2, V3, V4, V5, V6]
  batch_size: 32
model:
  backbone: resnet1d
  optimizer: adamw
  lr: 1.0e-3
  weight_decay: 0.01
monitor: val_loss
heads:
  - logistic
trainer:
  max_epochs: 20
