seed_everything: 0
model:
  backbone: resnet1d
  backbone_options:
    width: 2
    blocks: 1
    kernel: 7
    dropout: 0.3
  weights: null
  frozen: false
  optimizer: adam
  lr: 0.01
  momentum: 0.9
  weight_decay: 0.0
  scheduler: plateau
  class_balance: 0.5
  context_noise: 0.0
data:
  dataset: simulated
  dataset_options:
    subjects_per_class: 4
    duration_s: 20
    seed: 0
  root: null
  fs: 128.0
  window: 128
  leads: main
  test_leads: all
  resample: true
  pad: false
  context: null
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
  - name: noise
    std: 0.05
    p: 1.0
  - name: zscore
  - name: center
  class_balance: 0.0
  batch_size: 16
  num_workers: 0
heads:
- name: logistic
  C: 1.0
  label: logistic
  tap: pooled
  balanced: true
  resplit: null
  search: null
  max_windows: null
monitor: val_loss
patience: 5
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
  max_epochs: 4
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
