heads: [random-forest, xgboost]
