"""The bifurcation at R0 = 1, and the endemic branch that leaves it, as one parameter changes.

The continuation parameter λ, or `log_ratio`, is the log of the parameter over its present value. If
R0 falls as the parameter rises, λ has the other sign. The *onset* is the λ at which R0 is 1.

The branch is a list of *nodes*, the points at which continuation found an endemic state. `model`
holds the equations and `setting` the numbers, and `model.map_rows(f, *data)` calls `f(model, *row)`
for each row. `Exponents` say what is scaled: at λ, each number of the setting is multiplied by
exp(λ exponent), and only the parameter's exponent is not 0.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.optimize import elementwise

from malariajax.analysis.branch import Branch, Exponents, Route, exponents_for, setting_at
from malariajax.analysis.centre_manifold import bifurcation_coefficients
from malariajax.analysis.continuation import follow_branch
from malariajax.analysis.finding import Finding
from malariajax.analysis.preparation import prepare, require_concrete
from malariajax.analysis.reproduction import find_r0
from malariajax.analysis.stability import describe
from malariajax.analysis.transmission import Constants, Setting, Transmission
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.control.batch.dispatch import hand_over
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem
from malariajax.control.status import Status
from malariajax.errors import InputError, require_known

ByScenario = Float[np.ndarray, " scenarios"]
ByNode = Float[np.ndarray, "scenarios nodes"]
Limits = Float[np.ndarray, "2 scenarios"]
"""The least and the greatest λ of each scenario."""

# These four are empirical distances in λ. The search for the onset starts with a bracket that
# reaches `_FIRST_BRACKET` to either side of λ = 0, and widens it up to `_WIDEST_SEARCH`.
_FIRST_BRACKET = 0.3
_WIDEST_SEARCH = 18.0
# The branch is followed this far beyond both the present value and the onset.
_REACH_ABOVE = 1.0
_REACH_BELOW = 9.0

# The bracket is widened towards its limits at most this often. The value is empirical.
_MOST_WIDENINGS = 16
# The onset's tolerance in log R0 under seasons, where R0 has the error of an integration.
_SEASONAL_TOLERANCE = 1e-7
# This is added to R0, so that an R0 of 0 has a finite log.
_TINY_R0 = 1e-30
# A branch bends back only if it goes this far below the onset in λ. Less may be numerical error.
_LEAST_BEND = 1e-7


class Bifurcation(Finding):
    """What `bifurcation` returns. NaN pads the end of each array of nodes.

    Attributes:
        threshold: The parameter's value where R0 is 1.
        a: The first coefficient of Castillo-Chavez and Song (2004). The null vector's infected
            entries sum to 1.
        b: Their second coefficient: the change of the growth rate with the parameter.
        critical_value: The parameter's value beyond which no endemic state exists.
        critical_r0: R0 at the critical value. It is 1, unless the branch bends back.
        values: The parameter at each node of the endemic branch.
        r0: R0 at each node.
        states: Each state at each node; under seasons, at the period's start.
        prevalence: The infectious as a share of their population, at each node.
        stable: Whether small disturbances die away, at each node.
    """

    threshold: Float[Array, "*scenarios"]
    a: Float[Array, "*scenarios"]
    b: Float[Array, "*scenarios"]
    critical_value: Float[Array, "*scenarios"]
    critical_r0: Float[Array, "*scenarios"]
    values: Float[Array, "*scenarios nodes"]
    r0: Float[Array, "*scenarios nodes"]
    states: dict[str, Float[Array, "*scenarios nodes"]]
    prevalence: Float[Array, "*scenarios nodes"]
    stable: Bool[Array, "*scenarios nodes"]

    @property
    def backward(self) -> Bool[Array, "*scenarios"]:
        """Whether the branch leaves towards R0 below 1."""
        return self.a > 0


def bifurcation(
    problem: Problem,
    parameter: str,
    controls: Constants = None,
    *,
    start: float | None = None,
    period: float = DAYS_IN_A_YEAR,
) -> Bifurcation:
    """Each scenario's bifurcation diagram in one parameter, or in one control's constant level.

    The other arguments are those of `reproduction_number`, and imported infections are ignored
    here too. It does not work under JAX transformations.

    Returns:
        A `Bifurcation` with the branch of endemic states, and whether it is backward.

    Examples:
        >>> import malariajax as mj
        >>> found = mj.bifurcation(mj.preset("okosun-backward"), "beta")
        >>> bool(found.backward), round(float(found.critical_r0), 4)
        (True, 0.9242)
    """
    model, setting, scenarios, _ = prepare(problem, controls, start, period)
    require_concrete("bifurcation", setting)
    present = _present_value(model, setting, parameter)
    # A `Quantity` has the valid range, from `low` to `high`. The default one has no limits.
    limits = _search_limits(present, problem.quantities.get(parameter, Quantity("")))
    scaling = _choose_scaling(model, setting, parameter, limits)
    route, r0_status = _route(model, setting, scaling)

    branch = model.map_rows(follow_branch, setting, route)
    status = _status(scaling.onset, r0_status, branch)
    nodes = _describe_nodes(model, setting, route, branch, scaling.limits)
    ratios = np.exp(scaling.sign[:, None] * nodes.log_ratio)
    values = present[:, None] * ratios
    threshold = present * np.exp(scaling.sign * scaling.onset)
    critical_value, critical_r0 = _critical_point(nodes, values, scaling.onset, threshold)
    a, b_in_log_ratio = bifurcation_coefficients(model, setting, route)

    states = model.system.states
    converged = status == Status.CONVERGED
    results = {
        "status": status,
        "threshold": threshold,
        "a": a,
        # By the chain rule, from λ to the parameter.
        "b": scaling.sign * b_in_log_ratio / threshold,
        "critical_value": np.where(converged, critical_value, np.nan),
        "critical_r0": np.where(converged, critical_r0, np.nan),
        "values": values,
        "r0": nodes.r0,
        "states": states.named(nodes.states),
        "prevalence": nodes.prevalence,
        "stable": nodes.growth_rate < 0,
    }
    # Make them JAX arrays, without the axis of scenarios if the problem is not a batch.
    results = hand_over(results, scenarios)
    results["states"] = states.ordered(results["states"])  # JAX has sorted their names.
    return Bifurcation(**results)


def _present_value(model: Transmission, setting: Setting, name: str) -> ByScenario:
    """Each scenario's value of a parameter or a control's level. It must be one positive number."""
    levels = model.system.controls.named(setting.levels)
    values = setting.parameters.named | levels
    require_known("parameter", name, values)
    if getattr(values[name], "ndim", 0) != 1:  # The one axis is that of the scenarios.
        raise InputError(f"{name} is not a single number, so a diagram cannot follow it.")
    if (values[name] <= 0).any():
        raise InputError(f"A diagram scales {name} up and down, so set it above 0.")
    return np.asarray(values[name])


def _search_limits(present: ByScenario, valid: Quantity) -> Limits:
    """The least and greatest log(value / present) to search, within the parameter's valid range."""
    ends = np.maximum([valid.low, valid.high], 0)
    with np.errstate(divide="ignore"):
        limits = np.log(ends[:, None] / present[None])
    return limits.clip(-_WIDEST_SEARCH, _WIDEST_SEARCH)


class _Scaling(NamedTuple):
    """How the parameter varies: as its present value times exp(sign λ), so R0 rises with λ."""

    sign: ByScenario
    exponents: Exponents
    onset: ByScenario
    """The λ at which R0 is 1, or NaN if there is none within the limits."""
    limits: Limits


def _choose_scaling(
    model: Transmission, setting: Setting, parameter: str, limits: Limits
) -> _Scaling:
    """Find where R0 is 1 within `limits`, and give λ the sign that makes R0 rise there."""
    exponents = exponents_for(model, setting, parameter)
    onset, sign = _find_onset(model, setting, exponents, limits)

    def times_sign(exponent: np.ndarray) -> np.ndarray:
        return (exponent.T * sign).T  # The scenarios are on the first axis.

    return _Scaling(
        sign=sign,
        exponents=jax.tree.map(times_sign, exponents),
        onset=sign * onset,
        limits=np.sort(sign * limits, axis=0),
    )


def _find_onset(
    model: Transmission, setting: Setting, exponents: Exponents, limits: Limits
) -> tuple[ByScenario, ByScenario]:
    """The λ at which R0 is 1, or NaN; and 1 where R0 rises through it, or -1 where it falls."""

    def log_r0(log_ratio: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The log of R0 in the scenarios at `rows`, each at its own λ."""
        # SciPy passes only the scenarios that it is still searching, and may cast their rows.
        scaled = _settings_at(setting, exponents, log_ratio.ravel(), rows.astype(int).ravel())
        r0 = model.map_rows(find_r0, scaled).r0
        return np.log(r0 + _TINY_R0).reshape(log_ratio.shape)

    rows = np.arange(len(setting.start))
    low, high = limits
    bracket = elementwise.bracket_root(
        log_r0,
        np.maximum(low, -_FIRST_BRACKET),
        np.minimum(high, _FIRST_BRACKET),
        xmin=low,
        xmax=high,
        args=(rows,),
        maxiter=_MOST_WIDENINGS,
    )
    tolerance = 100 * np.finfo(setting.start.dtype).eps  # This allows for rounding in R0.
    if model.seasonal:
        tolerance = max(_SEASONAL_TOLERANCE, tolerance)
    root = elementwise.find_root(
        log_r0, bracket.bracket, args=(rows,), tolerances={"fatol": tolerance}
    )
    onset = np.where(bracket.success & root.success, root.x, np.nan)
    at_left, at_right = bracket.f_bracket
    return onset, np.where(at_right >= at_left, 1.0, -1.0)


def _settings_at(
    setting: Setting, exponents: Exponents, log_ratio: np.ndarray, rows: np.ndarray | slice
) -> Setting:
    """A batch of the scenarios at `rows`, each with its parameter scaled to its own λ."""
    setting, exponents = jax.tree.map(lambda values: values[rows], (setting, exponents))
    return setting_at(setting, exponents, log_ratio.astype(setting.start.dtype))


def _route(model: Transmission, setting: Setting, scaling: _Scaling) -> tuple[Route, np.ndarray]:
    """The route that starts at the onset, and the status of the search for R0 there.

    A `Route` tells the continuation where to start, and the limits `low` and `high` of λ at which
    to stop. Its `step` is the integration step, which matters only under seasons.
    """
    at_onset = _settings_at(setting, scaling.exponents, scaling.onset, rows=slice(None))
    r0_result = model.map_rows(find_r0, at_onset)
    least, greatest = scaling.limits
    below = np.minimum(scaling.onset, 0) - _REACH_BELOW
    above = np.maximum(scaling.onset, 0) + _REACH_ABOVE
    route = Route(
        exponents=scaling.exponents,
        disease_free=r0_result.disease_free,
        start=scaling.onset,
        low=np.maximum(below, least),
        high=np.minimum(above, greatest),
        step=2 * r0_result.step,  # The last halving of the step showed that this one is enough.
    )
    route = jax.tree.map(lambda values: values.astype(setting.start.dtype), route)
    return route, r0_result.status


def _status(
    onset: ByScenario, r0_status: np.ndarray, branch: Branch
) -> Int[np.ndarray, " scenarios"]:
    """Each scenario's status, from the first stage that failed."""
    status = np.select(
        [np.isnan(onset), r0_status != Status.CONVERGED, ~branch.complete],
        [Status.NO_THRESHOLD, r0_status, Status.BRANCH_LOST],
        default=Status.CONVERGED,
    )
    return status.astype(np.int32)


class _Nodes(NamedTuple):
    """What is known at each node of each scenario's branch, padded with NaN."""

    log_ratio: ByNode
    states: Float[np.ndarray, "scenarios nodes states"]
    r0: ByNode
    growth_rate: ByNode
    prevalence: ByNode


def _describe_nodes(
    model: Transmission, setting: Setting, route: Route, branch: Branch, limits: Limits
) -> _Nodes:
    """R0, the stability and the prevalence at each node whose λ is within `limits`."""
    least, greatest = limits[..., None]
    is_valid = (least <= branch.log_ratio) & (branch.log_ratio <= greatest)
    log_ratio = np.where(is_valid, branch.log_ratio, np.nan)
    states = np.where(is_valid[..., None], branch.states, np.nan)
    r0, growth_rate, prevalence = np.full((3, *log_ratio.shape), np.nan)

    # The valid nodes of all the scenarios run as one flat batch.
    rows, _ = np.nonzero(is_valid)
    if len(rows):
        scaled = _settings_at(setting, route.exponents, log_ratio[is_valid], rows)
        description = model.map_rows(describe, scaled, states[is_valid], route.step[rows])
        growth_rate[is_valid] = description.growth_rate
        prevalence[is_valid] = description.prevalence
        r0[is_valid] = model.map_rows(find_r0, scaled).r0
    return _Nodes(
        log_ratio=log_ratio, states=states, r0=r0, growth_rate=growth_rate, prevalence=prevalence
    )


def _critical_point(
    nodes: _Nodes, values: ByNode, onset: ByScenario, threshold: ByScenario
) -> tuple[ByScenario, ByScenario]:
    """The parameter and R0 at which the endemic states end, given the parameter's `values` by node.

    That is the node of least λ if the branch bends back below its onset, and else the threshold.
    """
    rows = np.arange(len(onset))
    lowest = np.nan_to_num(nodes.log_ratio, nan=np.inf).argmin(axis=1)
    bends_back = nodes.log_ratio[rows, lowest] < onset - _LEAST_BEND
    critical_value = np.where(bends_back, values[rows, lowest], threshold)
    critical_r0 = np.where(bends_back, nodes.r0[rows, lowest], 1)
    return critical_value, critical_r0
