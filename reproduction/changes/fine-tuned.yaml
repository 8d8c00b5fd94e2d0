# A stand-in for AlexNet or VGG16: ResNet-18 from its ImageNet weights, with every layer trained.
data: {batch_size: 32}
model:
  backbone: timm/resnet18.a1_in1k
  frozen: false
  optimizer: adam
  lr: 1.0e-3
  scheduler: one-cycle
heads: []
trainer: {max_epochs: 5, precision: bf16-mixed}
