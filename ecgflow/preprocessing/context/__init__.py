"""What a record says about a window beyond its samples. Nothing here reads a label."""
