"""One loop, and one file for the step of each algorithm."""
