"""The run folder: making one, testing it and predicting with it."""
