"""The counts, their likelihood, and the sweep that joins them to the operators."""
