data:
  pipeline:
    - {name: stft, window: hamming, segments: 8, overlap: 0.5, scale: db}
    - image
    - center
model: {frozen: false}
heads: [{name: svm, tap: pool5}]
