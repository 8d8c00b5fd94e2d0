"""Compiled CPU kernels behind the fast paths. Importing one imports numba."""
