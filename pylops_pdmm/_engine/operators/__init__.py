"""Measurement operators, each seen as blocks that a sweep visits in turn."""
