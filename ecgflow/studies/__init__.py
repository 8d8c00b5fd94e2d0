"""Studies made of many runs: cross-validation, sweeps and comparisons."""
