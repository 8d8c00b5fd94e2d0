"""Modules that work on batches, on the batch's device."""
