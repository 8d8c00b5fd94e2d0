# A 1D CNN with a random forest (Bassiouni et al., 2022), scored on subjects that it has never seen.
data:
  dataset: nsr-sv-st-mi
  dataset_options: {duration_s: 96, frank_leads: false}
  # One rate, and a length that every record has, or they would give the class away.
  fs: 128
  window: 4096
  leads: main
  split: subject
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
