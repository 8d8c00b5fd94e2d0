"""Arguments in, a library call, a message out."""
