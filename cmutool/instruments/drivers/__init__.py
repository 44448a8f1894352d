"""One driver for each family of instrument."""
