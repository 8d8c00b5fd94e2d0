# The hold-outs and folds of Ozaltin and Yeniay (2023), on scalograms and spectrograms.
base: paper/oznet.yaml
heads: []
grid:
  map:
    cwt: {}
    stft:
      data.pipeline:
        - minmax
        - {name: stft, window: kaiser, length: 64, overlap: 0.9, scale: db}
        - image
        - center
  protocol:
    80-20: {repeats: 5, data.test_fraction: 0.2}
    70-30: {repeats: 5, data.test_fraction: 0.3}
    5-folds: {folds: 5}
    10-folds: {folds: 10}
