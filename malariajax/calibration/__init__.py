"""Fitting a model to counts of cases, or to one observed burden."""
