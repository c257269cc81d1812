"""The hot loops, each written once for NumPy and once for Numba."""
