# The published protocol of Cinar and Tuncer (2021). One person's leads may be on both sides.
# For a score on new patients, use alexnet-svm.yaml.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 65536
  split: window
  val_fraction: 0
  batch_size: 16
  pipeline:
    - {name: stft, window: hamming, segments: 8, overlap: 0.5, scale: db}
    - {name: image, size: 227}
model:
  backbone: alexnet
  weights: imagenet
  frozen: true
  lr: 1.0e-4
heads:
  - {name: svm, tap: pool5}
  # The paper's baselines.
  - {name: svm, label: svm-raw, tap: signal, balanced: false}
  - {name: knn, label: knn-raw, tap: signal}
trainer:
  max_epochs: 30
