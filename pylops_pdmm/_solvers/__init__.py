"""From a call to a result: the public solvers, and the stages of their runs."""
