"""The Numba engine. Nothing here is imported until that engine is chosen."""
