"""What in its input made a network decide, and the evidence for it."""
