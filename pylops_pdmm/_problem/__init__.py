"""The checked problem: counts, likelihood, Gram solves, penalties and constraints."""
