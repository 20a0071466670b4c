"""Reasons to doubt that a schedule of zero slope is a minimum.

Pontryagin's principle asks for the least Hamiltonian over the controls' whole range. It is sampled
there: along each control, along pairs and along all at once, near and far. That finds other dips,
the edge of a plateau, and negative curvature in the controls. Curvature that comes through the
states holds a descent on a saddle only if the schedule has a symmetry that descent cannot break, so
those are looked for too. `attempts` then puts each doubt to the test, by solving again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row
from malariajax.control.integrate.crossings import crosses_a_jump
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.optimum import HALTED, Optimum
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.inputs import Controls

# Neighbouring intervals are alike, so a first look gives each a few samples of its own. Only if
# those find anything does every interval get all.
_SAMPLES, _SAMPLES_AT_FIRST, _LEAST_IN_AN_INTERVAL = 256, 512, 4
# Beyond a bound that is absent, samples go up to this many times the controls' size.
_FAR = 4
# Levels, as shares of their ranges, that are this close in every interval are taken to be twins.
_ALIKE = 1e-3


class Dips(NamedTuple):
    """The lowest Hamiltonian that was found in each interval."""

    levels: Schedule
    savings: Float[Array, " intervals"]
    """By how much it is below that of the schedule."""


def dips(scenario: Scenario, optimum: Optimum, enough: Scalar) -> Dips:
    """Sample the Hamiltonian; thoroughly if a first look would save more than `enough`."""
    system = scenario.system
    states, costates = (system.states.gather(a, 1) for a in (optimum.states, optimum.costates))
    controls, gradient = (
        system.controls.gather(a, 1) for a in (optimum.controls, optimum.gradient)
    )
    reach = optimality.reach(scenario, controls)
    lowest = jnp.maximum(scenario.lower, controls - _FAR * reach)
    widths = jnp.minimum(scenario.upper, controls + _FAR * reach) - lowest
    shares, pulls = (jnp.asarray(a, controls.dtype) for a in _samples(system.controls.size))

    def in_interval(count: Count, index: Count) -> Dips:
        value, u = optimality.hamiltonian(scenario, index, states, costates), row(controls, index)
        here, slopes = jax.value_and_grad(value)(u)
        # The exact gradient stands in for the slope at the interval's middle.
        correction = row(gradient, index) - slopes
        correction = jnp.where(jnp.isfinite(correction), correction, 0)
        rounding = 16 * jnp.finfo(u.dtype).eps * jnp.abs(here)

        def sample(turn: Count, best: Dips) -> Dips:
            number = (index * count + turn) & (_SAMPLES - 1)
            target = row(lowest, index) + row(shares, number) * row(widths, index)
            change: Controls = row(pulls, number) * (target - u)
            saving = here - value(u + change) - (correction * change).sum() - rounding
            is_lower = saving > best.savings
            levels = jnp.where(is_lower, u + change, best.levels)
            return Dips(levels, jnp.where(is_lower, saving, best.savings))

        return lax.fori_loop(jnp.int32(0), count, sample, Dips(u, jnp.zeros_like(here)))

    def look(loop: tuple[Count, Flag, Dips]) -> tuple[Count, Flag, Dips]:
        count, is_wanted, old = loop
        indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
        new = lax.map(functools.partial(in_interval, count), indices)
        new = jax.tree.map(lambda a, b: jnp.where(is_wanted, a, b), new, old)
        return jnp.int32(_SAMPLES), (count < _SAMPLES) & (new.savings.sum() > enough), new

    few = min(max(_SAMPLES_AT_FIRST // scenario.intervals, _LEAST_IN_AN_INTERVAL), _SAMPLES)
    none = Dips(controls, jnp.zeros(scenario.intervals, controls.dtype))
    first = (jnp.int32(few), jnp.isfinite(enough), none)
    return lax.while_loop(lambda loop: in_any_lane(loop[1]), look, first)[2]


def has_symmetry(scenario: Scenario, optimum: Optimum) -> Flag:
    """Whether some control has no slope at all, or two are alike and not just on their bounds."""
    system = scenario.system
    controls, gradient = (
        system.controls.gather(a, 1) for a in (optimum.controls, optimum.gradient)
    )
    reach = jnp.broadcast_to(optimality.reach(scenario, controls), controls.shape)
    at_most = jnp.finfo(controls.dtype).eps ** 0.75 * optimum.magnitude
    is_idle = (reach > 0).any(axis=0) & ((jnp.abs(gradient) * reach).sum(axis=0) <= at_most)
    if system.controls.size == 1:
        return is_idle.any()

    is_free = (controls > scenario.lower) & (controls < scenario.upper)
    origin = jnp.where(jnp.isfinite(scenario.lower), scenario.lower, 0)
    shares = jnp.where(is_free, (controls - origin) / reach, 0)
    # Comparing three weighted sums of each control spares comparing every interval of every pair.
    weights = 1 + np.cos(np.outer([0, 1, 2.6], np.arange(scenario.intervals)))
    sums = (jnp.asarray(weights, shares.dtype)[:, :, None] * shares[None]).sum(axis=1)
    apart = jnp.abs(sums[:, :, None] - sums[:, None]).max(axis=0)
    places = jnp.arange(system.controls.size)
    are_twins = (apart < _ALIKE * jnp.abs(sums[0])[:, None]) & (places[:, None] < places[None])
    return is_idle.any() | are_twins.any()


def unless_it_crosses_a_jump(
    scenario: Scenario, found: Optimum, wanted: Flag | bool = True
) -> Optimum:
    """No slope can vouch for such a path, unless the bounds leave no choice."""
    system = scenario.system
    if not system.thresholds:
        return found
    states = system.states.gather(found.states, 1)
    controls = system.controls.gather(found.controls, 1)
    has_path = (
        found.status == np.array([Status.CONVERGED, Status.INACCURATE, *HALTED], np.int32)
    ).any()
    steps = jnp.where(wanted & has_path & (scenario.upper > scenario.lower).any(), found.steps, 0)
    crosses = crosses_a_jump(scenario, states, controls, steps)
    status = jnp.where(crosses, Status.CROSSES_A_JUMP.value, found.status)
    return found._replace(status=status.astype(jnp.int32))


def _samples(controls: int) -> tuple[np.ndarray, np.ndarray]:
    """For each sample and control: a share of the range, and how far to go towards it."""
    random, number = np.random.default_rng(0), np.arange(_SAMPLES)[:, None]
    # The golden ratio spreads any run of samples evenly. A tenth fall on each bound.
    spread = np.clip(1.25 * (number * 0.6180339887 % 1) - 0.125, 0, 1)
    scattered = np.clip(1.25 * random.random((_SAMPLES, controls)) - 0.125, 0, 1)
    kind, groups = number % 7, min(controls, 16)
    group = np.arange(controls)[None] % groups
    one, other = (group == random.integers(groups, size=(_SAMPLES, 1)) for _ in range(2))
    moves = np.select([kind < 4, kind == 4], [one, one | other], True)
    nearness = random.choice([1, 1, 1, 1, 0.3, 0.1, 0.01], (_SAMPLES, 1))
    return np.where(kind == 6, scattered, spread), moves * nearness
