"""The problem: what is measured, what is estimated, and which options go together."""
