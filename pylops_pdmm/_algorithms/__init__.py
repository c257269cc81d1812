"""The iterations: PDMM as published, its accelerated form, and the baselines."""
