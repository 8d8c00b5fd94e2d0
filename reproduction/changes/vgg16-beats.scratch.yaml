data:
  windows_per_class: 1000
  pipeline: [{name: cwt, wavelet: morl}, {name: image, size: 48}, center]
model: {scheduler: one-cycle}
trainer: {max_epochs: 4}
