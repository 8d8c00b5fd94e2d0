"""From a dataset to batches: the window store, selection, splits and the DataModule."""
