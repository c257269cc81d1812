"""What is found beside x: a weight, a background, bad frames, settings of the instrument."""
