"""PyLops' life cycle around a run: its plan, its log and its checkpoint."""
