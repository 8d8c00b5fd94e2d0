# An epoch has only about a hundred images.
data: {batch_size: 16}
heads: [svm]
trainer: {max_epochs: 8}
