"""One file for each command, and the steps that several of them share."""
