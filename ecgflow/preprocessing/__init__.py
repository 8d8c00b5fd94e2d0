"""From a recording to windows, beats and context, for training and inference alike."""
