"""scikit-learn classifiers on a backbone's features."""
