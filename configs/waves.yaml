# P, QRS and T in any one lead. `make pretrained` trains and bundles it as the model `waves`.
data:
  dataset: ludb
  task: segmentation
  fs: 250
  window: 1250
  leads: each
  test_leads: main
  val_fraction: 0  # The schedule ends on its best epoch, and every person is needed.
  batch_size: 16
  pipeline:
    # LUDB has few fast sinus rhythms. Without this, their P waves are taken for fibrillation.
    - gap-warp
    - {name: time-warp, factor: 1.2, shift_s: 0.3}
    - {name: wander, amplitude: 0.15, p: 0.5}
    - {name: noise, std: 0.03, p: 0.4}
    - zscore
model:
  backbone: unet1d
  backbone_options: {kernel: 5, levels: 6, dropout: 0.1}
  loss: dice
  loss_options: {cross_entropy: 1}
  optimizer: adamw
  lr: 5.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
trainer:
  max_epochs: 40
