"""Optimal control of any ODE. Nothing here knows about malaria."""
