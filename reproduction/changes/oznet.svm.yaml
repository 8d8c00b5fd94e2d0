model: {backbone: null}
heads: [svm]
