"""Scores from probabilities and labels."""
