"""Turning a description of a study into a batch of scenarios, and running it."""
