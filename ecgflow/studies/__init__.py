"""Studies made of many runs: cross-validation, sweeps and comparisons."""

# The files that say which kind of study a folder holds, and list its parts.
CROSSVAL_INDEX = "crossval.json"
SWEEP_INDEX = "sweep.json"
