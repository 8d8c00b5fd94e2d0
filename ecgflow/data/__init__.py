"""From databases to batches: downloads, windows, splits and the DataModule."""
