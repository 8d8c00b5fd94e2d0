"""Altered copies of recordings, for training alone."""
