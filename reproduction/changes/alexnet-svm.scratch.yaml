data:
  pipeline:
    - {name: stft, window: hamming, segments: 8, overlap: 0.5, scale: db}
    - image
    - center
model: {weights: null, frozen: false}
heads: [{name: svm, tap: pool5}]
