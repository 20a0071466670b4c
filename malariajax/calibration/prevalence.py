"""Keeps `Fitted`, the result of `fit_prevalence`, importable by its documented path."""

from malariajax.programmes.fitting.prevalence import Fitted, fit_prevalence

__all__ = ["Fitted", "fit_prevalence"]
