"""The path under which the manual of a released version gives `Fitted`."""

from malariajax.programmes.fitting.prevalence import Fitted, fit_prevalence

__all__ = ["Fitted", "fit_prevalence"]
