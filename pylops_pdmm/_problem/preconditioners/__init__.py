"""The Gram solve: its three routes, and the metrics that steps are measured in."""
