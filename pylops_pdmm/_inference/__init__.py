"""What is worked out from the data: the start, the weight, the fit and the error bound."""
