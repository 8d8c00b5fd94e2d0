# The AAMI classes N, S, V and F of single beats, on the usual split of the MIT-BIH Arrhythmia
# Database: its 22 recordings called DS1 train, and the 22 called DS2 test. It needs no other data.
data:
  dataset: aami-beats
  split: official
  val_fraction: 0  # DS1 has too few people with S beats to spare any.
  fs: 128
  window: 128
  pad: true
  leads: pairs
  test_leads: main
  context: [beat-series]
  batch_size: 256
  class_balance: 0.15
  variations:
    - {count: 12, duration_s: [120, 600], rhythm: simulated, speed: 1.15, mix_leads: 0.5, one_lead: 0.1}
    - {count: 4, duration_s: [120, 600], speed: 1.25, mix_leads: 1, one_lead: 0.1}
  pipeline:
    - {name: noise, p: 0.3}
    - zscore
    - upright
model:
  backbone: beatnet
  optimizer: adamw
  lr: 4.0e-3
  weight_decay: 0.05
  scheduler: one-cycle
  context_noise: 0.3
explain:
  windows_per_class: 10
trainer:
  max_epochs: 2
