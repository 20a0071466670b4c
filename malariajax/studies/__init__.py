"""Turning a description of a study into a grid of scenarios, and running a command on it.

A `Study` holds the options, and a `Source` describes the problem. `build_grid` checks the one
against the other without JAX. A `GridTask` then builds, runs and labels any chunk of the grid.
"""
