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
  scheduler: constant
  class_balance: 0.0
  context_noise: 0.0
  loss: null
  loss_options: null
  parent: null
  old_lr_factor: 1.0
  tf32: false
data:
  dataset: simulated
  dataset_options:
    subjects_per_class: 4
    duration_s: 20
    seed: 0
  root: null
  fs: 128.0
  window: 256
  leads: each
  test_leads: all
  resample: true
  pad: false
  context: null
  signals_per_class: null
  windows_per_class: 24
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
  task: null
  task_options: null
  detector: null
  variations: null
heads:
- name: svm
  C: 1.0
  kernel: rbf
  gamma: scale
  label: svm
  tap: pooled
  balanced: true
  resplit: null
  search: null
  max_windows: null
- name: knn
  neighbors: 5
  weights: uniform
  label: knn
  tap: pooled
  balanced: false
  resplit: null
  search: null
  max_windows: null
- name: random-forest
  trees: 2
  max_depth: null
  max_features: null
  label: random-forest
  tap: pooled
  balanced: true
  resplit: null
  search: null
  max_windows: null
- name: xgboost
  trees: 2
  max_depth: 6
  lr: 0.3
  label: xgboost
  tap: pooled
  balanced: true
  resplit: null
  search: null
  max_windows: null
monitor: val_balanced_accuracy
patience: null
calibrate: false
explain:
  explainer: shap
  explainer_options:
    samples: 4
    batch_size: 16
  windows_per_class: 1
  background: 3
report: true
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  fast_dev_run: false
  max_epochs: 10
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
