"""What comes before a solve: simulated counts, the start and the weight."""
