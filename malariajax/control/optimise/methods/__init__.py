"""The optimisation methods, one a file."""
