# The paper's baselines alone. It does not weigh classes.
data: {pipeline: []}
model: {backbone: null, weights: null, frozen: false}
heads:
  - {name: svm, label: svm-raw, tap: signal, balanced: false}
  - {name: knn, label: knn-raw, tap: signal}
