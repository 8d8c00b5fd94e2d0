# The published protocol of Rashed-Al-Mahfuz et al. (2021). Beats are split at random.
# For a score on new patients, use vgg16-beats.yaml.
data:
  dataset: mitdb-beats
  dataset_options: {set: IV}
  fs: 360
  window: 865
  leads: main
  windows_per_class: {N: 8691, L: 8059, R: 7235, PB: 7012, V: 7003}
  spacing: random
  split: window
  val_per_class: 200
  test_per_class: 200
  batch_size: 32
  pipeline:
    - {name: cwt, wavelet: morl}
    - {name: image, size: 224}
model:
  backbone: vgg16-custom
  weights: imagenet
  lr: 1.0e-4
trainer:
  max_epochs: 25
