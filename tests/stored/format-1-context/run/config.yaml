seed_everything: 0
model:
  backbone: resnet1d
  backbone_options:
    width: 2
    blocks: 1
    kernel: 5
    dropout: 0.3
  weights: null
  frozen: false
  optimizer: adamw
  lr: 0.003
  momentum: 0.9
  weight_decay: 0.05
  scheduler: one-cycle
  class_balance: 0.2
  context_noise: 0.5
data:
  dataset: aami-beats
  dataset_options:
    database: svdb
    classes:
    - N
    - S
    - V
  root: cohort
  fs: 128.0
  window: 64
  leads: each
  test_leads: main
  resample: true
  pad: true
  context:
  - rr
  - dominant-beat
  - atrial
  - hrv
  signals_per_class: null
  windows_per_class: null
  windows_per_signal: null
  spacing: spread
  split: subject
  val_fraction: 0.15
  test_fraction: 0.2
  val_per_class: null
  test_per_class: null
  folds: null
  fold: 1
  repeat: 1
  seed: null
  pipeline:
  - name: time-warp
    factor: 1.2
    shift_s: 0.03
    p: 1.0
  - name: wander
    amplitude: 0.3
    high_hz: 0.7
    p: 1.0
  - name: noise
    std: 0.05
    p: 1.0
  - name: polarity
    p: 0.5
  - name: zscore
  class_balance: 0.0
  batch_size: 32
  num_workers: 0
heads:
- name: logistic
  C: 0.0001
  label: logistic
  tap: context
  balanced: true
  resplit: null
  search: null
  max_windows: null
monitor: val_balanced_accuracy
patience: null
calibrate: true
explain:
  explainer: null
  explainer_options: {}
  windows_per_class: 10
  background: 64
report: false
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  fast_dev_run: false
  max_epochs: 1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
