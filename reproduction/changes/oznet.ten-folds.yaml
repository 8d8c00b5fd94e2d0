data:
  pipeline: [minmax, cwt, {name: image, size: 67}, center]
heads: []
trainer: {max_epochs: 10}
