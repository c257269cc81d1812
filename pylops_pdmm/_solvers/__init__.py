"""The public solvers: for each algorithm, a PyLops class and a function."""
