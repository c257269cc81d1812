"""All that only scans need: their optics, their unknowns, their solver and their files."""
