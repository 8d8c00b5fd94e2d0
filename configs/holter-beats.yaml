# N, S, V, F and Q beats, in any number of leads.
# `make pretrained` trains and bundles it as the model `beats`.
data:
  dataset: holter-beats
  split: official
  val_fraction: 0  # The schedule ends on its best epoch.
  fs: 128
  window: 128
  pad: true
  leads: pairs
  test_leads: main
  context: [beat-series]
  batch_size: 512
  class_balance: 0.15
  variations:
    # Each person's beats on real rhythms, and on simulated ones with tachycardias and runs.
    - {count: 3, duration_s: [60, 400], rhythm: ltafdb, speed: 1.15, mix_leads: 0.5, one_lead: 0.2}
    - {count: 4, duration_s: [10, 400], rhythm: simulated, speed: 1.15, mix_leads: 0.5, one_lead: 0.2}
    # Their own rhythms: short, in other leads, and in noise.
    - {count: 5, duration_s: [10, 400], speed: 1.25, mix_leads: 0.8, one_lead: 0.3, shortest_source_s: 60}
    - count: 5
      duration_s: [30, 400]
      speed: 1.2
      mix_leads: 0.5
      one_lead: 0.25
      snr_db: [3, 21]
      noise_until_s: 900
      shortest_source_s: 60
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
  max_epochs: 3
