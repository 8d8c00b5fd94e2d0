# AlexNet or VGG16 itself, from random weights.
model: {weights: null}
trainer: {precision: bf16-mixed}
