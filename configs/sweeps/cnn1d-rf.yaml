# Table 2 of Bassiouni et al. (2022), which compares the best validation accuracies.
base: paper/cnn1d-rf.yaml
monitor: val_accuracy
grid:
  model.optimizer: [sgd, adam, rmsprop]
  data.batch_size: [8, 16, 32, 35]
