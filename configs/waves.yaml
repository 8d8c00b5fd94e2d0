# P, QRS and T in any one lead. `make pretrained` trains and bundles it as the model `waves`.
data:
  dataset: ludb
  task: segmentation
  fs: 250
  window: 1250
  leads: each
  test_leads: main
  pipeline:
    - {name: time-warp, factor: 1.25, shift_s: 0.5}
    - {name: wander, amplitude: 0.2, p: 0.7}
    - {name: noise, std: 0.03, p: 0.5}
    - zscore
model:
  backbone: unet1d
  optimizer: adamw
  lr: 5.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
trainer:
  max_epochs: 15
