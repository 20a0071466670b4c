"""A scenario's integration error, and the steps that would bring it within tolerance.

The schedule is integrated again with every step halved. That finer run is what users get. With
`d` its states less those of the first run, the part of the error that arises in interval `k` is

    | λ_{k+1}·d_{k+1} - λ_k·d_k + (finer cost_k - cost_k) |

which is the dual-weighted residual of Becker and Rannacher (2001), "An optimal control approach
to a posteriori error estimation in finite element methods".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, most_in_any_lane
from malariajax.control.integrate.forward import Path, with_final_costs
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Interval, Scenario, Schedule, Steps
from malariajax.control.integrate.tape import Forcings, Step, march
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Controls, Forcing, Parameters, States
from malariajax.control.transforms.penalty import Tables

# Halving the steps divides the error by 16 on smooth problems and by 4 at a corner of the
# forcing, so the finer run's error is a 15th to a 3rd of the difference. Summing the intervals'
# differences without their signs leaves room for the corners.
_ERROR_PER_DIFFERENCE = 1 / 8
# A state's error, as a share of its greatest value, may be this many times the objective's.
_STATE_ALLOWANCE = 100
_MOST_GROWTH = 8


class Detail(NamedTuple):
    """The integrals that a solution reports beside its cost, over each interval or over one."""

    outputs: Float[Array, "*intervals outputs"]
    marginal_cost: Float[Array, "*intervals controls"]


class Integrals(NamedTuple):
    """The states, and what has been integrated since the start of an interval."""

    x: States
    cost: Scalar
    detail: Detail | None


Crossing = tuple[Integrals, Peaks | None]
"""How far an interval has been crossed."""


class Error(NamedTuple):
    """The finer run's estimated error, as a share of the objective."""

    total: Scalar
    of_cost: Float[Array, " intervals"]
    """The part that arises in each interval."""
    of_states: Float[Array, " intervals"]
    """The worst error of a state on each interval's last edge or of a peak, over its allowance."""


def advance_in_detail(
    system: System,
    forcings: tuple[Forcing, ...],
    length: Scalar,
    y: Integrals,
    u: Controls,
    p: Parameters,
) -> Integrals:
    """One step of the states, the cost, and the detail if `y` has any."""
    # Imported here, so that a cached kernel runs without loading diffrax.
    from malariajax.control.integrate import rk4

    def field(forcing: Forcing, y: Integrals) -> Integrals:
        detail = None if y.detail is None else Detail(*system.reported_rates(forcing, y.x, u, p))
        slopes, cost = system.rates(forcing, y.x, u, p)
        return Integrals(slopes, cost, detail)

    return rk4.step(field, forcings, length, y)


def jump_in_detail(scenario: Scenario, interval: Interval, x: States, u: Controls) -> Integrals:
    """The states, the cost and the detail just after an interval's start."""
    system = scenario.system
    detail = Detail(jnp.zeros(system.outputs.size, x.dtype), jnp.zeros_like(u))
    if system.jumps:
        t = interval.inside(interval.start)
        detail = Detail(*system.jump_reports(t, x, u, scenario.parameters))
    return Integrals(*scenario.jump(interval, x, u), detail)


def detailed_rollout(
    scenario: Scenario,
    controls: Schedule,
    steps: Steps,
    start: States,
    pushes: Float[Array, "intervals states"] | None = None,
    halved: bool = False,
) -> tuple[Path, Detail]:
    """Integrate with exactly the given steps, or their halves, adding any `pushes` on the edges."""
    system, zeros = scenario.system, lambda *shape: jnp.zeros(shape, start.dtype)

    def cross(x: States, this: tuple[Count, Controls, States | None]) -> tuple[States, Crossing]:
        index, u, push = this
        now, interval = scenario.during(index), scenario.interval(index, steps)
        interval = interval.halved() if halved else interval

        def take(number: Count, forcings: Forcings, length: Scalar, so_far: Crossing) -> Crossing:
            (y, peaks), step = so_far, Step(forcings, length, so_far[0].x)
            y = advance_in_detail(system, forcings, length, y, u, now.parameters)
            return y, peaks and peaks.after(now, interval, number, step, y.x, u)

        first = (jump_in_detail(now, interval, x, u), Peaks.none_yet(now, interval))
        last, peaks = march(now, interval, most_in_any_lane(interval.steps), take, first)
        x = last.x if push is None else last.x + push
        return x, (last._replace(x=x), peaks)

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    _, ((later, costs, detail), peaks) = lax.scan(cross, start, (indices, controls, pushes))
    states = jnp.concatenate([start[None], later])
    path = Path(controls, states, zeros(), jnp.append(costs, zeros()), steps * (1 + halved), peaks)
    assert detail is not None
    return with_final_costs(scenario, path), detail


def estimate(
    scenario: Scenario,
    coarse: Path,
    fine: Path,
    costates: Float[Array, "intervals+1 states"],
    magnitude: Scalar,
) -> Error:
    """The error of `fine`, which has twice the steps of `coarse`, as a share of `magnitude`."""
    drift = fine.states - coarse.states
    priced = jnp.where(drift == 0, 0, costates * drift).sum(axis=1)
    parts = jnp.abs(jnp.diff(priced) + (fine.costs - coarse.costs)[:-1])
    parts *= _ERROR_PER_DIFFERENCE / magnitude
    # The parts are linearised; the plain difference catches errors too large for that.
    plain = _ERROR_PER_DIFFERENCE * jnp.abs(fine.objective - coarse.objective) / magnitude

    sizes = jnp.abs(fine.states).max(axis=0, keepdims=True) + jnp.finfo(drift.dtype).tiny
    of_states = (jnp.abs(drift) * (1 / sizes)).max(axis=1)[1:]
    if fine.peaks is not None and coarse.peaks is not None:
        tables = Tables.of(scenario.parameters)
        moved = jnp.abs(fine.peaks.constraint_values - coarse.peaks.constraint_values)
        is_near = (tables.limit < jnp.inf) & (tables.excess(fine.peaks.constraint_values) > -moved)
        size = jnp.maximum(tables.scale, jnp.abs(fine.peaks.constraint_values))
        of_states = jnp.maximum(of_states, jnp.where(is_near, moved / size, 0).max(axis=(1, 2)))
    of_states *= _ERROR_PER_DIFFERENCE / _STATE_ALLOWANCE
    return Error(jnp.maximum(jnp.maximum(parts.sum(), plain), of_states.max()), parts, of_states)


def replan(
    scenario: Scenario, steps: Steps, error: Error, target: Scalar, least_growth: Scalar
) -> Steps:
    """The fewest steps that should bring the error down to `target`.

    An interval's error falls as its steps to the fourth power. The least total of steps for a
    given total error then has each in proportion to the fifth root of its error constant.
    """
    present, fourth_root = steps.astype(target.dtype), lambda a: jnp.sqrt(jnp.sqrt(a))
    weights = jnp.exp(0.2 * jnp.log(error.of_cost * present**4))
    wanted = weights * fourth_root(weights.sum() / target)
    wanted = jnp.maximum(wanted, present * fourth_root(error.of_states / target))
    wanted = jnp.where(jnp.isnan(wanted), jnp.inf, wanted)
    # One step's error can vanish by chance while its gradient is poor, so two never become one.
    least = jnp.maximum(present * least_growth, jnp.minimum(present, 2))
    wanted = jnp.clip(wanted, least, present * _MOST_GROWTH)
    rounded = jnp.ceil(wanted / scenario.step_multiple).astype(jnp.int32) * scenario.step_multiple
    return jnp.minimum(jnp.maximum(rounded, scenario.fewest_steps), scenario.most_steps)
