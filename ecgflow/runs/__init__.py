"""The run folder's format. Nothing here trains."""
