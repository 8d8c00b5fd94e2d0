"""The report of one recording, in which its beats can be reviewed."""
