# Whether a person has arrhythmia (ARR), congestive heart failure (CHF) or normal sinus rhythm (NSR).
# Score it with: ecgflow crossval --config rhythm.yaml
data:
  dataset: arr-chf-nsr
  dataset_options: {duration_s: 1080}
  fs: 128
  window: 512
  context: [hrv]
  detector: pan-tompkins  # The learned one was trained on these very people.
  windows_per_class: 3000
  val_fraction: 0.2
  batch_size: 64
  pipeline:
    - time-warp
    - wander
    - noise
    - polarity
    - zscore
model:
  backbone: resnet1d
  backbone_options: {width: 8, blocks: 1}
  optimizer: adamw
  lr: 3.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
  context_noise: 0.5
heads:
  - logistic
explain:
  windows_per_class: 5
trainer:
  max_epochs: 6
