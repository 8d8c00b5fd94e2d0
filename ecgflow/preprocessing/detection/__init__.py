"""Finding beats, and the stretches in which none can be found."""
