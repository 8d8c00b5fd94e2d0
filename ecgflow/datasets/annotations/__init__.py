"""Labels for the beats or stretches of a recording, from a file of annotations."""
