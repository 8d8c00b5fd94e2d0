# Atrial fibrillation, in any number of leads and from 10 s to days.
# `make pretrained` trains and bundles it as the model `af`.
data:
  dataset: mixed-af
  split: official
  val_fraction: 0  # The schedule ends on its best epoch.
  fs: 128
  window: 640
  pad: true
  leads: pairs
  test_leads: main
  context: [rhythm-series]
  batch_size: 256
  variations:
    # Real intervals of long recordings, with the beats of many people.
    - {count: 0.4, duration_s: [60, 300], rhythm: ltafdb, speed: 1.1, mix_leads: 0.5, one_lead: 0.2}
    - {count: 0.15, duration_s: [20, 300], rhythm: ltafdb, one_lead: 0.2, snr_db: [6, 24], noise_until_s: 900}
    - {count: 0.15, duration_s: [10, 200], rhythm: simulated, one_lead: 0.2}
    - {count: 0.3, duration_s: [9, 30], speed: 1.25, snr_db: [9, 30], noise_until_s: 900}
  pipeline:
    - wander
    - polarity
    - zscore
model:
  backbone: rhythmnet
  optimizer: adamw
  lr: 4.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
  context_noise: 0.1
explain:
  windows_per_class: 10
trainer:
  max_epochs: 6
