# AlexNet with an SVM (Cinar and Tuncer, 2021), scored on subjects that it has never seen.
data:
  dataset: arr-chf-nsr
  fs: 128
  window: 65536
  split: subject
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
  - {name: svm, label: svm-raw, tap: signal}
  - {name: knn, label: knn-raw, tap: signal}
trainer:
  max_epochs: 30
