"""Fourier ptychography: an LED array, whose probe is the pupil of a microscope."""
