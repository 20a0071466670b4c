"""Which uncertain values matter most over their whole ranges: Sobol indices and PRCC.

A *name* is that of an uncertain parameter, starting state or control's constant level. The
*outcome* is the number whose sensitivity is measured: R0, the endemic prevalence, the optimal cost,
or a function of the user's. PRCC is the partial rank correlation coefficient.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from malariajax.analysis import distributions
from malariajax.analysis.distributions import Distribution
from malariajax.analysis.preparation import require_concrete
from malariajax.analysis.sensitivity import outcome
from malariajax.analysis.transmission import Constants
from malariajax.control.problem.statement import Problem, with_values
from malariajax.errors import InputError, import_extra, require_known

Outcome = str | Callable[[Problem], object]
Points = Float[np.ndarray, "draws names"]
"""Points of the unit box, with each name's quantile in its column."""

# The draws run in batches of at most this many, to bound the memory that they take.
_LARGEST_BATCH = 20_000
# SALib's name for each column of the table of Sobol indices.
_SALIB_NAMES = {"first": "S1", "first_error": "S1_conf", "total": "ST", "total_error": "ST_conf"}
# If the other names leave less of the outcome's variance than this share, the rest is rounding.
_LEAST_UNEXPLAINED = 1e-12
# This keeps a perfect correlation from dividing by 0.
_TINY = 1e-300


def sobol(
    problem: Problem,
    ranges: Mapping[str, Distribution],
    of: Outcome = "r0",
    controls: Constants = None,
    *,
    draws: int = 1024,
    seed: int = 0,
) -> pd.DataFrame:
    """The share of the outcome's variance due to each name, by SALib. Needs the `sobol` extra.

    Args:
        problem: One scenario.
        ranges: The distribution of each parameter, starting state or level, as for `draw`.
        of: As for `sensitivity`, or a function from a batch to one number a scenario.
        controls: Constant levels.
        draws: Rounded up to a power of 2. The outcome is found this often for each name, and twice
            more.
        seed: The same seed gives the same result.

    Returns:
        By name: `first`, its effect alone; `total`, with its interactions; and half of the 95%
        interval of each, as `first_error` and `total_error`.
    """
    sampler = import_extra("SALib.sample.sobol", "sobol")
    analyser = import_extra("SALib.analyze.sobol", "sobol")
    names = list(ranges)
    unit_box = {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names)}
    _check_request(problem, ranges, controls, draws)

    count = 2 ** int(np.ceil(np.log2(draws)))
    points = sampler.sample(unit_box, count, calc_second_order=False, seed=seed)
    values = _outcomes_at(points, problem, ranges, of, controls)
    failed = int(np.isnan(values).sum())
    if failed:
        raise InputError(
            f"The outcome was not found for {failed:,} of {len(values):,} draws, and Sobol "
            "indices need all. Narrow the ranges, or use PRCC, which leaves those out."
        )
    if np.ptp(values) == 0:  # A constant outcome has no variance to share out.
        return pd.DataFrame(0.0, index=pd.Index(ranges), columns=pd.Index(_SALIB_NAMES))

    # SALib takes a seed of 0 for none.
    found = analyser.analyze(unit_box, values, calc_second_order=False, seed=seed + 1)
    table = {ours: found[theirs] for ours, theirs in _SALIB_NAMES.items()}
    return pd.DataFrame(table, index=pd.Index(ranges))


def prcc(
    problem: Problem,
    ranges: Mapping[str, Distribution],
    of: Outcome = "r0",
    controls: Constants = None,
    *,
    draws: int = 1024,
    seed: int = 0,
) -> pd.DataFrame:
    """Partial rank correlations on a Latin hypercube (Marino and others 2008).

    The arguments are those of `sobol`. It measures monotone effects only. Draws whose outcome is
    not found are left out, with a warning.

    Returns:
        By name: `prcc`, and the `p_value` against a correlation of 0.
    """
    _check_request(problem, ranges, controls, draws)
    points = distributions.hypercube(draws, len(ranges), seed)
    values = _outcomes_at(points, problem, ranges, of, controls)

    kept = np.isfinite(values)
    degrees_of_freedom = int(kept.sum()) - len(ranges) - 1
    if degrees_of_freedom < 1:
        raise InputError(f"The outcome was found for only {kept.sum()} of {draws:,} draws.")
    if not kept.all():
        warnings.warn(f"PRCC leaves out {(~kept).sum():,} draws that failed.", stacklevel=2)

    ranks = stats.rankdata(np.column_stack([points, values])[kept], axis=0)
    ranks -= ranks.mean(axis=0)  # Centred columns need no intercept in a regression.
    correlations = np.array([_partial_correlation(ranks, column) for column in range(len(ranges))])

    unexplained = np.maximum(1 - correlations**2, _TINY)
    t_statistic = np.abs(correlations) * np.sqrt(degrees_of_freedom / unexplained)
    p_value = 2 * stats.t.sf(t_statistic, degrees_of_freedom)
    return pd.DataFrame({"prcc": correlations, "p_value": p_value}, index=pd.Index(ranges))


def _partial_correlation(table: Float[np.ndarray, "draws columns"], column: int) -> float:
    """The correlation of one centred column with the last, after regressing both on the others.

    It is 0 if the others explain the last column fully, so that only rounding error is left of it.
    """
    pair = table[:, [column, -1]]
    others = np.delete(table, [column, -1], axis=1)
    coefficients = np.linalg.lstsq(others, pair)[0]
    x, y = (pair - others @ coefficients).T
    if y @ y > _LEAST_UNEXPLAINED * (x @ x):
        return x @ y / np.sqrt((x @ x) * (y @ y))
    return 0.0


def _check_request(
    problem: Problem, ranges: Mapping[str, Distribution], controls: Constants, draws: int
) -> None:
    """Raise unless there is one scenario, not traced by JAX, with known names and enough draws."""
    require_concrete("Global sensitivity", problem, dict(ranges), dict(controls or {}))
    if problem.scenarios is not None:
        raise InputError("Global sensitivity takes one scenario, and makes its own batch.")
    if not ranges or draws < len(ranges) + 2:
        raise InputError("Global sensitivity needs a range, and two more draws than ranges.")
    # The names in `bounds` are the controls.
    known = [*problem.parameters, *problem.state_names, *problem.bounds]
    for name in ranges:
        require_known("name", name, known)


def _outcomes_at(
    points: Points,
    problem: Problem,
    ranges: Mapping[str, Distribution],
    of: Outcome,
    controls: Constants,
) -> Float[np.ndarray, " draws"]:
    """The outcome with the names of `ranges` at each point's quantiles, or NaN if it fails."""
    outcomes = []
    batches = math.ceil(len(points) / _LARGEST_BATCH)
    for batch in np.array_split(points, batches):
        # The problem's `quantities` give each name's valid range, at which long tails are cut off.
        values = distributions.values_at(ranges, batch, problem.quantities)
        found = _outcome_with(values, problem, of, controls)
        if np.shape(found) != (len(batch),):
            raise InputError(f"The outcome must be one number a scenario, not {np.shape(found)}.")
        outcomes.append(np.asarray(found, float))
    return np.concatenate(outcomes)


def _outcome_with(
    values: Mapping[str, np.ndarray], problem: Problem, of: Outcome, controls: Constants
) -> Any:
    """The outcome for a batch of drawn parameters, starting states and levels of controls."""
    drawn_levels = {name: values[name] for name in problem.control_names if name in values}
    others = {name: value for name, value in values.items() if name not in drawn_levels}
    batch = with_values(problem, others)
    if not callable(of):
        return outcome(batch, of, {**(controls or {}), **drawn_levels})
    if drawn_levels or controls:
        raise InputError("An outcome of your own is given the problem alone, without levels.")
    return of(batch)
