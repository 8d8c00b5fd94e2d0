"""Signals in text files, as people and their devices save them."""
