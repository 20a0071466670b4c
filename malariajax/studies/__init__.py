"""Turning a description of a study into a grid of scenarios, and running a command on it."""
