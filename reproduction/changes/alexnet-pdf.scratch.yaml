# From random weights, the published 90 steps of SGD would be far too few.
data:
  batch_size: 32
  pipeline: [extreme-value, cwt, image, center]
model: {optimizer: adam, lr: 1.0e-4}
trainer: {max_epochs: 15}
