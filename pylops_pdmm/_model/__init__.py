"""The checked problem, and its unknowns."""
