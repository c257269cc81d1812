"""The compiled forms of the scans' kernels, for the Numba engine."""
