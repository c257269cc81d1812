"""What comes after a solve: the fit, the error bound and the error measures."""
