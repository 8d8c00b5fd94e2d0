# The published protocol of Bassiouni et al. (2022). Sampling rate and padding give classes away.
# For a score on new patients, use cnn1d-rf.yaml.
data:
  dataset: nsr-sv-st-mi
  dataset_options: {frank_leads: false}
  fs: 360  # What the filters assume. Records keep their own rates.
  resample: false
  window: 65536
  pad: true
  leads: main
  signals_per_class: 74
  windows_per_signal: 1
  spacing: consecutive
  split: record
  val_fraction: 0.2
  batch_size: 8
  pipeline: [baseline, {name: bandstop, hz: 50}, lowpass, savgol, center]
model:
  backbone: cnn1d
  backbone_options: {pooling: mean}
  optimizer: rmsprop
  lr: 1.0e-4
  weight_decay: 1.0e-4
heads:
  - random-forest  # Add xgboost after: pip install 'ecgflow[xgboost]'
trainer:
  max_epochs: 100
