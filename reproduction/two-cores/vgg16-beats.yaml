data:
  windows_per_class: 1000
  pipeline: [{name: cwt, wavelet: morl}, {name: image, size: 64}, center]
model: {weights: null}
trainer: {max_epochs: 6, precision: bf16-mixed}
