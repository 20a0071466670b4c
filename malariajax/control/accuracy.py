"""Each scenario's integration error, and the steps that would bring it within tolerance.

The schedule is integrated again with every step halved. That finer run is what users get; its
difference from the first run, weighted by the costates, says which intervals cause the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control import rk4
from malariajax.control.forward import Chunk, Interval, Path, Steps, march, with_final_costs
from malariajax.control.lanes import largest, spread, total
from malariajax.control.layout import Parts
from malariajax.control.system import System

# Halving the steps divides the error by 16 on smooth problems and by 4 at a corner of the
# forcing, so the finer run's error is a 15th to a 3rd of the difference. Summing the intervals'
# differences without their signs leaves room for the corners.
_ERROR_PER_DIFFERENCE = 1 / 8
# A state's error, as a share of its greatest value, may be this many times the objective's.
_STATE_ALLOWANCE = 100
_MOST_GROWTH = 8


class Totals(NamedTuple):
    """The integrals over one step or interval."""

    cost: Array
    outputs: Parts
    marginal_cost: Parts


class Detail(NamedTuple):
    """What the finer run gives beside its path."""

    outputs: Float[Array, "intervals outputs lanes"]
    marginal_cost: Float[Array, "intervals controls lanes"]


def advance_in_detail(
    system: System, forcings: tuple[Parts, ...], length: Array, y: tuple, u: Parts, p: PyTree
) -> tuple[Parts, Totals]:
    """One scenario's step of `y`: its states, and those integrals that it has room for."""

    def field(forcing: Parts, y: tuple[Parts, Totals]) -> tuple[Parts, Totals]:
        slopes, cost = system.rates(forcing, y[0], u, p)
        if not y[1].marginal_cost:
            return slopes, Totals(cost, (), ())
        marginal = jax.grad(lambda u: system.rates(forcing, y[0], u, p)[1])(u)
        return slopes, Totals(cost, system.output_rates(forcing, y[0], u, p), marginal)

    return rk4.step(field, forcings, length, y)


def detailed_rollout(
    chunk: Chunk, controls: Array, steps: Steps, start: Array, pushes: Array | None = None
) -> tuple[Path, Detail]:
    """Integrate with exactly the given steps, adding any `pushes` to the states on the edges."""
    system = chunk.system

    def cross(x: Parts, this: tuple) -> tuple[Parts, tuple]:
        interval, u = this[0], system.controls.split(this[1])
        zeros = lambda shape: jnp.zeros((*shape, *interval.start.shape), interval.start.dtype)
        nothing = Totals(
            zeros(()), tuple(map(zeros, system.outputs.shapes)), jax.tree.map(jnp.zeros_like, u)
        )

        def step(_: Array, forcings: tuple, length: Array, y: tuple) -> tuple:
            return chunk.map(lambda *a: advance_in_detail(system, *a), forcings, length, y, u)

        x, totals = march(chunk, interval, interval.steps.max(), step, (x, nothing))
        if pushes is not None:
            x = jax.tree.map(jnp.add, x, system.states.split(this[2]))
        return x, (x, totals)

    intervals = Interval(chunk.times[:-1], chunk.times[1:], steps)
    _, (x, totals) = lax.scan(cross, system.states.split(start), (intervals, controls, pushes))
    outputs = system.outputs.join(totals.outputs, 1) if totals.outputs else controls[:, :0]
    states = jnp.concatenate([start[None], system.states.join(x, 1)])
    costs = jnp.pad(totals.cost, [(0, 1), (0, 0)])
    path = with_final_costs(chunk, Path(controls, states, costs[0], costs, steps))
    return path, Detail(outputs, system.controls.join(totals.marginal_cost, 1))


def estimate(
    coarse: Path, fine: Path, costates: Array, magnitude: Float[Array, " lanes"]
) -> tuple[
    Float[Array, " lanes"], Float[Array, "intervals lanes"], Float[Array, "intervals lanes"]
]:
    """The finer run's relative error, and each interval's part in that of cost and of states."""
    drift = fine.states - coarse.states
    priced = jnp.where(drift == 0, 0, costates * drift).sum(axis=1)
    parts = jnp.abs(jnp.diff(priced, axis=0) + (fine.costs - coarse.costs)[:-1])
    parts = _ERROR_PER_DIFFERENCE * parts / spread(magnitude, parts)
    # The parts are linearised; the plain difference catches errors too large for that.
    plain = _ERROR_PER_DIFFERENCE * jnp.abs(fine.objective - coarse.objective) / magnitude

    sizes = jnp.abs(fine.states).max(axis=0, keepdims=True) + jnp.finfo(drift.dtype).tiny
    of_states = (jnp.abs(drift) / sizes).max(axis=1)[1:]
    of_states *= _ERROR_PER_DIFFERENCE / _STATE_ALLOWANCE
    return jnp.maximum(jnp.maximum(total(parts), plain), largest(of_states)), parts, of_states


def replan(
    chunk: Chunk, steps: Steps, parts: Array, of_states: Array, target: Array, least_growth: Array
) -> Steps:
    """The fewest steps that should bring the error down to `target`.

    An interval's error falls as its steps to the fourth power. The least total of steps for a
    given total error then has each in proportion to the fifth root of its error constant.
    """
    present = steps.astype(parts.dtype)
    weights = (parts * present**4) ** 0.2
    wanted = weights * spread((total(weights) / target) ** 0.25, weights)
    wanted = jnp.maximum(wanted, present * (of_states / target) ** 0.25)
    wanted = jnp.nan_to_num(wanted, nan=jnp.inf)
    wanted = jnp.clip(wanted, present * spread(least_growth, present), present * _MOST_GROWTH)
    rounded = jnp.maximum(jnp.ceil(wanted / chunk.step_multiple), 1).astype(jnp.int32)
    return jnp.minimum(rounded * chunk.step_multiple, chunk.most_steps[None])
