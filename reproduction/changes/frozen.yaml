# A stand-in for AlexNet or VGG16: ResNet-18 with its ImageNet weights, under a new last layer.
data: {batch_size: 32}
model:
  backbone: timm/resnet18.a1_in1k
  frozen: true
  optimizer: adam
  lr: 1.0e-2
  scheduler: one-cycle
heads: [svm]
trainer: {max_epochs: 30}
