"""The optimisation methods, and the pieces that they are built from."""
