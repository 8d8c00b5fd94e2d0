data: {windows_per_class: 1000}
heads: []
