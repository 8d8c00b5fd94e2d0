# The beat detector: QRS complexes, and stretches without a readable ECG, in any one lead.
# `make pretrained` trains and bundles it as the model `qrs`.
data:
  dataset: mixed-qrs
  task: segmentation
  split: official
  fs: 128
  window: 1280
  leads: each
  test_leads: main
  val_fraction: 0  # The schedule ends on its best epoch.
  batch_size: 32
  pipeline:
    - {name: time-warp, factor: 1.5, shift_s: 0.5, p: 0.5}
    # The data has few hearts above 150 a minute, and no child's.
    - {name: time-warp, factor: 1.8, p: 0.2}
    - {name: gap-warp, shortest: 0.25, longest: 1, p: 0.25}
    - wave-sizes
    - pause
    - tachycardia
    - {name: no-ecg, until_s: 900, p: 0.16}
    - interference
    - {name: recorded-noise, snr_db: [0, 14], sources: [em], until_s: 900, p: 0.45}
    - {name: recorded-noise, snr_db: [0, 21], sources: [ma, bw], until_s: 900, p: 0.25}
    - {name: noise, std: 0.08, p: 0.2}
    - polarity
    - compress
model:
  backbone: unet1d
  backbone_options: {width: 12, levels: 5, kernel: 5, stride: 4}
  optimizer: adamw
  lr: 5.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
trainer:
  max_epochs: 16
