"""Tomograms as they are recorded: off the axis, on a stage that wobbles, in a flickering beam."""
