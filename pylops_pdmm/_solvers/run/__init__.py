"""A run: its state, its stages, and the life cycle that PyLops gives a solver."""
