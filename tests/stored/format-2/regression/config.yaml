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
  optimizer: adamw
  lr: 0.001
  momentum: 0.9
  weight_decay: 0.01
  scheduler: one-cycle
  class_balance: 0.0
  context_noise: 0.0
  loss: null
  loss_options: null
  parent: /study/run
  old_lr_factor: 1.0
data:
  dataset: manifest
  dataset_options:
    columns: null
    multilabel: null
    skip_bad: false
    sheet: null
    encoding: null
    fs: null
    units: null
    lead_names: null
    variable: null
    decimal: null
    targets:
    - label
    - rate
    labels: null
    classes: null
    marks: null
    background_s: null
    time_unit: null
    annotation_columns: null
    path: /study/cohort/numbers.csv
  root: null
  fs: 128.0
  window: 256
  leads: each
  test_leads: all
  resample: true
  pad: false
  context: []
  signals_per_class: null
  windows_per_class: null
  windows_per_signal: 4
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
  - name: bandstop
    hz: 50.0
    width_hz: 2.0
  - name: savgol
    length: 5
    order: 2
  - name: zscore
  - name: center
  class_balance: 0.0
  batch_size: 8
  num_workers: 0
  task: regression
  task_options: null
heads:
- name: ridge
  alpha: 100.0
  label: ridge
  tap: pooled
  balanced: false
  resplit: null
  search: null
  max_windows: null
- name: svm
  C: 1.0
  kernel: rbf
  gamma: scale
  label: svm
  tap: pooled
  balanced: false
  resplit: null
  search: null
  max_windows: null
monitor: val_r2
patience: null
calibrate: false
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
  max_epochs: 2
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
