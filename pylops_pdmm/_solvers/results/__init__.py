"""What a solver returns, and the file that holds it."""
