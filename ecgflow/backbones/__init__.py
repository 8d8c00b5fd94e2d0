"""Plain networks, unaware of Lightning and of files."""
