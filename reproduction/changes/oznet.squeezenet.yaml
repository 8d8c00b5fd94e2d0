# From random weights, the paper's SGD at 1e-4 would be far too slow.
model: {backbone: squeezenet, optimizer: adam, lr: 3.0e-4, scheduler: one-cycle}
heads: []
trainer: {max_epochs: 15, precision: bf16-mixed}
