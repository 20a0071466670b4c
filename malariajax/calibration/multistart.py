"""The mean counts that a model predicts, and each site's best fit from several starting points.

The search works with *points* of the unit box, each of whose axes spans the range of one unknown.
`Unknowns.values` maps a point to values, and `Unknowns.point` maps back. A *fit* is the search from
one starting point at one site. The *reporting share* is the part of the model's output, such as
infections, that is counted as cases.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import qmc

from malariajax.calibration import likelihood
from malariajax.calibration.likelihood import Counts, Estimate, Jacobian, Points
from malariajax.calibration.linearised import Linearised
from malariajax.calibration.unknowns import Unknowns, present_value
from malariajax.control.problem.statement import Problem

# Further starting points are spread over the middle of each range, from 0.15 to 0.85. Empirical.
_START_MARGIN = 0.15
_START_WIDTH = 0.7
# A fit that converged beats one that did not, unless its log likelihood is lower by more than this.
_PREFERENCE_FOR_CONVERGED = 0.01


@dataclass(frozen=True)
class CountModel:
    """The mean count of each period: a reporting share times the period's total of an output.

    Attributes:
        linearised: Runs the model, over a spin-up and then the periods of the counts. It gives the
            output's total by fit and interval, and the Jacobian of that in the model's unknowns.
        unknowns: The model's values that are fitted, and last the reporting share if it is too.
        fixed_share: The reporting share, or None if it is fitted.
        counts: The counts to fit, by site and period. Those that are held out are NaN.
    """

    linearised: Linearised
    unknowns: Unknowns
    fixed_share: float | None
    counts: Float[np.ndarray, "sites periods"]

    @property
    def model_names(self) -> tuple[str, ...]:
        """The names of the unknowns that are the model's parameters or starting states."""
        names = self.unknowns.names
        return names[:-1] if self.fixed_share is None else names

    @property
    def has_enough_counts(self) -> Bool[np.ndarray, " sites"]:
        """Whether each site has some cases, and more counts than values to fit.

        Those are the unknowns, and the dispersion of the counts.
        """
        present = (~np.isnan(self.counts)).sum(axis=1)
        has_cases = np.nansum(self.counts, axis=1) > 0
        return has_cases & (present > len(self.unknowns.names) + 1)

    def predict(self, sites: Int[np.ndarray, " fits"], points: Points) -> tuple[Counts, Jacobian]:
        """The mean counts at each fit's site and point of the unit box, and their Jacobian."""
        values = self.unknowns.values(points)
        model_values = values[:, : len(self.model_names)]
        totals, jacobian = self.linearised(sites, model_values)

        periods = self.counts.shape[1]  # The intervals before these are the spin-up.
        totals = totals[:, -periods:]
        jacobian = jacobian[:, -periods:]
        # NaN makes the fit of a site with too few counts fail at once.
        totals = np.where(self.has_enough_counts[sites, None], totals, np.nan)

        if self.fixed_share is None:
            share = values[:, -1:]
            # The derivative of share * total with respect to the share is the total.
            jacobian = np.dstack([share[..., None] * jacobian, totals])
        else:
            share = self.fixed_share
            jacobian = share * jacobian
        # The chain rule leads from the unknowns' values to the unit box.
        jacobian = jacobian * self.unknowns.derivatives(points)[:, None]
        return share * totals, jacobian


def best_fits(
    model: CountModel, problem: Problem, starts: int
) -> tuple[Estimate, Bool[np.ndarray, " sites"]]:
    """Each site's best fit from `starts` starting points, and whether it is at a maximum.

    The first start is at the values of `problem`. All starts of all sites run as one batch.
    """
    sites = len(model.counts)
    site_of_fit = np.repeat(np.arange(sites), starts)
    points = _starting_points(model, problem, starts)
    if model.fixed_share is None:
        points = _with_matching_totals(model, site_of_fit, points)

    def predict(fits: np.ndarray, points: Points) -> tuple[Counts, Jacobian]:
        return model.predict(site_of_fit[fits], points)

    estimates, converged = likelihood.maximise(predict, model.counts[site_of_fit], points)
    merit = estimates.log_likelihood + np.where(converged, _PREFERENCE_FOR_CONVERGED, 0)
    best_start = merit.reshape(sites, starts).argmax(axis=1)
    best = starts * np.arange(sites) + best_start
    return estimates.take(best), converged[best]


def _starting_points(model: CountModel, problem: Problem, starts: int) -> Points:
    """For each site in turn, the problem's own values and then a Latin hypercube of others.

    There is a row for each fit: `starts` for the first site, then as many for the next.
    """
    unknowns = model.unknowns
    sites = len(model.counts)
    values = np.tile(unknowns.high, (sites, 1))  # The problem has no value for the reporting share.
    for column, name in enumerate(model.model_names):
        values[:, column] = present_value(problem, name)
    own_points = unknowns.point(values)[:, None]

    others = starts - 1
    sampler = qmc.LatinHypercube(len(unknowns.names), rng=0)
    sample = sampler.random(max(others, 1))[:others]  # The sampler is never asked for no points.
    other_points = np.tile(_START_MARGIN + _START_WIDTH * sample, (sites, 1, 1))
    return np.hstack([own_points, other_points]).reshape(sites * starts, -1)


def _with_matching_totals(
    model: CountModel, sites: Int[np.ndarray, " fits"], points: Points
) -> Points:
    """The points, each with the reporting share at which the predicted total is the counted one."""
    counts = model.counts[sites]
    means, _ = model.predict(sites, points)
    with np.errstate(all="ignore"):
        predicted_total = (means * ~np.isnan(counts)).sum(axis=1)
        ratio = np.nansum(counts, axis=1) / predicted_total

    values = model.unknowns.values(points)
    # Where the model failed or predicts no cases, the share stays as it is.
    values[:, -1] *= np.nan_to_num(ratio, nan=1, posinf=1)
    return model.unknowns.point(values)
