"""The steppers that are built on the core, and the baselines."""
