data: {windows_per_class: 1000}
trainer: {max_epochs: 2}
