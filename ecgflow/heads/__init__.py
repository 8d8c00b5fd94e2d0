"""scikit-learn estimators on a backbone's features."""
