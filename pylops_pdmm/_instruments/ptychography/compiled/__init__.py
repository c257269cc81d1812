"""The twins of the scans' kernels, for the Numba engine."""
