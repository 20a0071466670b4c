"""A scenario's integration error, and the steps that would bring it within tolerance.

The schedule is integrated again with every step halved. That finer run is what users get. With
`d` its states less those of the first run, and `λ` the costates, the part of the error that arises
in interval `k` is

    | λ_{k+1}·d_{k+1} - λ_k·d_k + (finer cost_k - cost_k) |

which is the dual-weighted residual of Becker and Rannacher (2001), "An optimal control approach
to a posteriori error estimation in finite element methods".

The controls are constant within each *interval*, whose ends are its *edges*. A *jump* is an instant
change of the states at an interval's start. The *forcing* is all in the equations that depends on
time alone. A path's `peaks` hold its *constraint values*: each limited quantity at the ends of the
time that its limit holds in an interval, and its peaks between them. Their axes are (intervals,
limited quantities, values).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, most_in_any_lane
from malariajax.control.integrate.forward import Path, with_final_costs
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.integrate.tape import Forcings, Step, march
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, Forcing, States
from malariajax.control.transforms.penalty import Tables

# Halving the steps divides the error by 16 on smooth problems and by 4 at a corner of the
# forcing, so the finer run's error is a 15th to a 3rd of the difference. Summing the intervals'
# differences without their signs leaves room for the corners.
_ERROR_PER_DIFFERENCE = 1 / 8
# A state's error, as a share of its greatest value, may be this many times the objective's. The
# factor is empirical.
_STATE_ALLOWANCE = 100
# The most that one refinement multiplies an interval's steps by, since a large estimate of the
# error is a poor one. The factor is empirical.
_MOST_GROWTH = 8


class Detail(NamedTuple):
    """The integrals that a solution reports beside its cost, over each interval or over one.

    Attributes:
        outputs: The integrals of the problem's outputs.
        marginal_cost: The cost's derivative in the controls, with the states held.
    """

    outputs: Float[Array, "*intervals outputs"]
    marginal_cost: Float[Array, "*intervals controls"]


class Integrals(NamedTuple):
    """The states, and what has been integrated since the start of an interval."""

    x: States
    cost: Scalar
    detail: Detail | None


class _Crossing(NamedTuple):
    """The integrals and any constraint values, as far as the steps of one interval have come."""

    integrals: Integrals
    peaks: Peaks | None


class Error(NamedTuple):
    """The finer run's estimated error.

    Attributes:
        total: The number to hold to the tolerance: the objective's error or the worst `of_states`.
        of_cost: The objective's relative error that arises in each interval.
        of_states: The worst relative error of a state on each interval's last edge, or of a
            constraint value in it, divided by the allowance for states.
    """

    total: Scalar
    of_cost: Float[Array, " intervals"]
    of_states: Float[Array, " intervals"]


def advance_in_detail(scenario: Scenario, step: Step, u: Controls, y: Integrals) -> Integrals:
    """`y` after one RK4 step: the states, the cost, and the detail if `y` has any."""
    # Imported here, so that a cached kernel runs without loading diffrax.
    from malariajax.control.integrate import rk4

    system = scenario.system
    p = scenario.parameters

    def right_hand_side(forcing: Forcing, y: Integrals) -> Integrals:
        detail_rates = None
        if y.detail is not None:
            output_rates, marginal_cost = system.reported_rates(forcing, y.x, u, p)
            detail_rates = Detail(output_rates, marginal_cost)
        derivatives, running_cost = system.rates(forcing, y.x, u, p)
        return Integrals(derivatives, running_cost, detail_rates)

    return rk4.step(right_hand_side, step.forcings, step.length, y)


def jump_in_detail(scenario: Scenario, interval: Interval, x: States, u: Controls) -> Integrals:
    """The states, the cost and the detail just after the jump at an interval's start, if any."""
    system = scenario.system
    if system.jumps:
        # Just off the edge, so that the equations read the time as this interval's.
        t = interval.inside(interval.start)
        outputs, marginal_cost = system.jump_reports(t, x, u, scenario.parameters)
    else:
        outputs = jnp.zeros(system.outputs.size, x.dtype)
        marginal_cost = jnp.zeros_like(u)
    x, cost = scenario.jump(interval, x, u)
    return Integrals(x, cost, Detail(outputs, marginal_cost))


def detailed_rollout(
    scenario: Scenario,
    controls: Schedule,
    steps: Steps,
    start: States,
    state_offsets: Float[Array, "intervals states"] | None = None,
    halved: bool = False,
) -> tuple[Path, Detail]:
    """Integrate a schedule on a fixed grid, with the integrals that a solution reports.

    Args:
        scenario: The problem.
        controls: The schedule, which is used as it is.
        steps: The steps of each interval. None is added, even if they are unstable.
        start: The states on the first edge.
        state_offsets: What to add to the states on each later edge.
        halved: Whether to cut every step in two.

    Returns:
        The path, and the detail of each interval.
    """

    def cross(x: States, given: tuple[Count, Controls, States | None]) -> tuple[States, _Crossing]:
        """Integrate one interval from `x`, and return its last states and its results."""
        index, u, offset = given
        interval = scenario.interval(index, steps)
        if halved:
            interval = interval.halved()
        # `during` tells the equations which interval they are in.
        integrals, peaks = _cross_in_detail(scenario.during(index), interval, x, u)
        if offset is not None:
            integrals = integrals._replace(x=integrals.x + offset)
        return integrals.x, _Crossing(integrals, peaks)

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    _, (integrals, peaks) = lax.scan(cross, start, (indices, controls, state_offsets))

    # `with_final_costs` puts the terminal cost and the objective in place of these zeros.
    zero = jnp.zeros((), start.dtype)
    subdivision = 2 if halved else 1
    path = Path(
        controls=controls,
        states=jnp.concatenate([start[None], integrals.x]),
        objective=zero,
        costs=jnp.append(integrals.cost, zero),
        steps=steps * subdivision,
        peaks=peaks,
    )
    assert integrals.detail is not None
    return with_final_costs(scenario, path), integrals.detail


def _cross_in_detail(scenario: Scenario, interval: Interval, x: States, u: Controls) -> _Crossing:
    """Take an interval's jump and all its steps, from the states `x` on its first edge."""

    def take_step(
        number: Count, forcings: Forcings, length: Scalar, so_far: _Crossing
    ) -> _Crossing:
        step = Step(forcings, length, so_far.integrals.x)
        integrals = advance_in_detail(scenario, step, u, so_far.integrals)
        peaks = so_far.peaks
        if peaks is not None:
            peaks = peaks.after_step(scenario, interval, number, step, integrals.x, u)
        return _Crossing(integrals, peaks)

    after_jump = _Crossing(
        integrals=jump_in_detail(scenario, interval, x, u),
        peaks=Peaks.none_yet(scenario, interval),  # `None` if there are no constraints.
    )
    # Scenarios run in lockstep, so all take the most steps of any. The extra ones have no length.
    count = most_in_any_lane(interval.steps)
    # `march` applies `take_step` to each of the interval's steps in turn.
    return march(scenario, interval, count, take_step, after_jump)


def estimate(
    scenario: Scenario,
    coarse: Path,
    fine: Path,
    costates: Float[Array, "intervals+1 states"],
    magnitude: Scalar,
) -> Error:
    """The error of `fine`, which has twice the steps of `coarse`.

    The objective's error is a share of `magnitude`, and each state's of its own greatest value.
    A path's `costs` are those of each interval, and last the terminal cost.
    """
    drift = fine.states - coarse.states
    # What the drift on each edge adds to all later cost. With no drift it is 0, even if the
    # costate is not finite.
    cost_of_drift = jnp.where(drift == 0, 0, costates * drift).sum(axis=1)
    cost_differences = (fine.costs - coarse.costs)[:-1]
    of_cost = jnp.abs(jnp.diff(cost_of_drift) + cost_differences)
    of_cost *= _ERROR_PER_DIFFERENCE / magnitude

    # Those parts are linearised. The plain difference catches errors that are too large for that.
    plain_error = _ERROR_PER_DIFFERENCE * jnp.abs(fine.objective - coarse.objective) / magnitude
    of_objective = jnp.maximum(of_cost.sum(), plain_error)

    tiny = jnp.finfo(drift.dtype).tiny  # For a state that is 0 throughout.
    state_sizes = jnp.abs(fine.states).max(axis=0, keepdims=True) + tiny
    relative_drift = jnp.abs(drift) * (1 / state_sizes)
    of_states = relative_drift.max(axis=1)[1:]
    if fine.peaks is not None and coarse.peaks is not None:
        of_states = jnp.maximum(of_states, _constraint_drift(scenario, coarse.peaks, fine.peaks))
    of_states *= _ERROR_PER_DIFFERENCE / _STATE_ALLOWANCE

    total = jnp.maximum(of_objective, of_states.max())
    return Error(total, of_cost, of_states)


def _constraint_drift(scenario: Scenario, coarse: Peaks, fine: Peaks) -> Float[Array, " intervals"]:
    """In each interval, the greatest relative difference between the two runs' constraint values.

    A value that is below its limit by more than that difference does not matter, and is left out.
    """
    tables = Tables.of(scenario.parameters)  # Each `limit` (infinite if none), and its `scale`.
    values = fine.constraint_values
    difference = jnp.abs(values - coarse.constraint_values)
    has_limit = tables.limit < jnp.inf
    is_near_limit = has_limit & (tables.excess(values) > -difference)
    size = jnp.maximum(tables.scale, jnp.abs(values))
    return jnp.where(is_near_limit, difference / size, 0).max(axis=(1, 2))


def refined_steps(
    scenario: Scenario, steps: Steps, error: Error, target: Scalar, least_growth: Scalar
) -> Steps:
    """The fewest steps that should bring the `error` of the present `steps` down to `target`.

    With `n` steps, an interval's error is `C / n⁴`. The least total of steps for a given total
    error then has each `n` in proportion to the fifth root of its `C`. Each interval's steps are
    multiplied by at least `least_growth`, which at 0 lets the grid become coarser.
    """
    present = steps.astype(target.dtype)
    error_constants = error.of_cost * present**4
    fifth_roots = jnp.exp(0.2 * jnp.log(error_constants))
    for_cost = fifth_roots * _fourth_root(fifth_roots.sum() / target)
    for_states = present * _fourth_root(error.of_states / target)
    wanted = jnp.maximum(for_cost, for_states)
    # An error that is NaN asks for the greatest growth.
    wanted = jnp.where(jnp.isnan(wanted), jnp.inf, wanted)

    # One step's error can vanish by chance while its gradient is poor, so two never become one.
    least = jnp.maximum(present * least_growth, jnp.minimum(present, 2))
    wanted = jnp.clip(wanted, least, present * _MOST_GROWTH)

    # The scenario's own bounds let the steps follow all that varies in time, and cap the work.
    multiple = scenario.step_multiple
    rounded_up = jnp.ceil(wanted / multiple).astype(jnp.int32) * multiple
    enough = jnp.maximum(rounded_up, scenario.fewest_steps)
    return jnp.minimum(enough, scenario.most_steps)


def _fourth_root(value: Array) -> Array:
    return jnp.sqrt(jnp.sqrt(value))
