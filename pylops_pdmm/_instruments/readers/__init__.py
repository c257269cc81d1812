"""Reading what instruments write, and quantities with units."""
