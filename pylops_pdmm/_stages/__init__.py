"""A run as a list of stages over one state, and the searches that stages make."""
