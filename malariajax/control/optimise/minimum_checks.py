"""Checks that a stationary schedule is a minimum. `attempts` follows them up by solving again.

The Hamiltonian check: Pontryagin's principle asks for the least Hamiltonian over the controls'
whole range, so it is sampled there: along each control, along pairs and along all at once, near
and far. That finds other minima, the edge of a plateau, and negative curvature in the controls.

The saddle check: curvature that comes through the states holds a descent on a saddle only if the
schedule has a symmetry that descent cannot break, so symmetries are looked for.

A control's *reach* is the width of its bounds, or a stand-in if one is absent or very far. Each
`gather(named, 1)` joins a result's named arrays into one, with a row for each interval or edge.
Scenarios run side by side in lockstep, one in each *lane*.

The constants here are empirical, unless they say otherwise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row
from malariajax.control.integrate.crossings import crosses_a_discontinuity
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.optimum import HALTED, Optimum, is_one_of
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.inputs import Controls

# The length of the table of samples: a power of 2, so that a mask wraps an index round it.
_SAMPLES = 256
# Neighbouring intervals are alike, so a first look shares this many samples among them, with at
# least a few for each. Only if those find anything does every interval get the whole table.
_SAMPLES_AT_FIRST = 512
_LEAST_SAMPLES_IN_AN_INTERVAL = 4
# Towards a bound that is absent, samples go up to this many times the controls' size.
_FARTHEST = 4
# A saving counts only beyond this many epsilons of the Hamiltonian, which rounding could explain.
_ROUNDING_IN_EPS = 16

# Multiples of the golden ratio, modulo 1, spread any run of samples evenly.
_GOLDEN_RATIO = 0.6180339887
# Samples overhang the range by this share at each end and are clipped, so a tenth fall on each end.
_OVERHANG = 0.125
# Of every seven samples, four move one control and one moves a pair. The last two move all the
# controls: the one to the same share of their ranges, and the other to independent shares.
_CYCLE = 7
_PAIR_TURN = 4
_INDEPENDENT_TURN = 6
# More controls than this are moved in groups.
_MOST_GROUPS = 16
# How far a sample goes towards its target is drawn from these. Short moves find negative curvature.
_DISTANCES = (1, 1, 1, 1, 0.3, 0.1, 0.01)

# A control has no effect if crossing its range would change the objective, to first order, by
# less than eps to this power (2e-12 in float64) times the objective scale.
_NEGLIGIBLE_POWER = 0.75
# Two controls are twins if weighted sums of their levels agree to within this share.
_TWIN_TOLERANCE = 1e-3
# Interval k has the weight 1 + cos(frequency k). The first frequency gives a plain sum, and the
# others are arbitrary.
_FREQUENCIES = (0, 1, 2.6)


class LowestHamiltonian(NamedTuple):
    """The lowest Hamiltonian that was found in each interval, or in one."""

    levels: Float[Array, "*intervals controls"]
    """The controls that give it."""
    savings: Float[Array, "*intervals"]
    """By how much it is below the Hamiltonian of the schedule."""


class _Samples(NamedTuple):
    """A table of trial moves, which is the same for every interval and scenario."""

    targets: Float[Array, "samples controls"]
    """Where each control heads, as a share of its range."""
    distances: Float[Array, "samples controls"]
    """What share of the way there it goes: 0 if it stays."""


class _Look(NamedTuple):
    """The state of the loop in `sample_hamiltonian`, which looks at most twice."""

    samples_each: Count
    is_wanted: Flag
    lowest: LowestHamiltonian


def sample_hamiltonian(scenario: Scenario, optimum: Optimum, enough: Scalar) -> LowestHamiltonian:
    """Return the lowest Hamiltonian found by sampling the controls' range in each interval.

    A first look takes few samples. If it would save more than `enough` in all, a thorough one
    follows. If `enough` is infinite, nothing is sampled.
    """
    system = scenario.system
    states = system.states.gather(optimum.states, 1)
    costates = system.states.gather(optimum.costates, 1)
    controls = system.controls.gather(optimum.controls, 1)
    gradient = system.controls.gather(optimum.gradient, 1)
    reach = optimality.reach(scenario, controls)
    # The range that is sampled, by interval and control.
    bottoms = jnp.maximum(scenario.lower, controls - _FARTHEST * reach)
    widths = jnp.minimum(scenario.upper, controls + _FARTHEST * reach) - bottoms
    samples = _draw_samples(system.controls.size, controls.dtype)

    def in_interval(samples_each: Count, index: Count) -> LowestHamiltonian:
        """Return the best of `samples_each` trial levels in one interval, or its own levels."""
        # The Hamiltonian's integral over the interval (midpoint rule), as a function of `u`.
        hamiltonian = optimality.hamiltonian(scenario, index, states, costates)
        u = row(controls, index)
        at_schedule, midpoint_gradient = jax.value_and_grad(hamiltonian)(u)
        # A linear term makes the midpoint rule's gradient the exact one, so that the rule's own
        # error is not taken for a saving.
        correction = row(gradient, index) - midpoint_gradient
        correction = jnp.where(jnp.isfinite(correction), correction, 0)
        rounding = _ROUNDING_IN_EPS * jnp.finfo(u.dtype).eps * jnp.abs(at_schedule)

        def try_sample(turn: Count, best: LowestHamiltonian) -> LowestHamiltonian:
            # Each interval goes on in the table from where the one before it stopped.
            number = (index * samples_each + turn) & (_SAMPLES - 1)
            target = row(bottoms, index) + row(samples.targets, number) * row(widths, index)
            change: Controls = row(samples.distances, number) * (target - u)
            trial = u + change
            saving = at_schedule - hamiltonian(trial) - (correction * change).sum() - rounding
            is_lower = saving > best.savings
            return LowestHamiltonian(
                levels=jnp.where(is_lower, trial, best.levels),
                savings=jnp.where(is_lower, saving, best.savings),
            )

        unmoved = LowestHamiltonian(u, jnp.zeros_like(at_schedule))
        return lax.fori_loop(jnp.int32(0), samples_each, try_sample, unmoved)

    def look(old: _Look) -> _Look:
        """Sample every interval, and ask for a thorough look if this one saves enough."""
        indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
        found = lax.map(functools.partial(in_interval, old.samples_each), indices)
        lowest = jax.tree.map(functools.partial(jnp.where, old.is_wanted), found, old.lowest)
        looks_again = (old.samples_each < _SAMPLES) & (lowest.savings.sum() > enough)
        return _Look(samples_each=jnp.int32(_SAMPLES), is_wanted=looks_again, lowest=lowest)

    few = max(_SAMPLES_AT_FIRST // scenario.intervals, _LEAST_SAMPLES_IN_AN_INTERVAL)
    first = _Look(
        samples_each=jnp.int32(min(few, _SAMPLES)),
        is_wanted=jnp.isfinite(enough),
        lowest=LowestHamiltonian(controls, jnp.zeros(scenario.intervals, controls.dtype)),
    )
    return lax.while_loop(lambda state: in_any_lane(state.is_wanted), look, first).lowest


def _draw_samples(controls: int, dtype: np.dtype) -> _Samples:
    """Return the table of trial moves for this many controls. The seed is fixed."""

    def with_bounds_favoured(uniform: np.ndarray) -> np.ndarray:
        return np.clip((1 + 2 * _OVERHANG) * uniform - _OVERHANG, 0, 1)

    random = np.random.default_rng(0)
    number = np.arange(_SAMPLES)[:, None]
    turn = number % _CYCLE
    common_target = with_bounds_favoured(number * _GOLDEN_RATIO % 1)
    own_targets = with_bounds_favoured(random.random((_SAMPLES, controls)))
    targets = np.where(turn == _INDEPENDENT_TURN, own_targets, common_target)

    groups = min(controls, _MOST_GROUPS)
    group = np.arange(controls)[None] % groups
    is_first = group == random.integers(groups, size=(_SAMPLES, 1))
    is_second = group == random.integers(groups, size=(_SAMPLES, 1))
    is_moved = np.select(
        [turn < _PAIR_TURN, turn == _PAIR_TURN],
        [is_first, is_first | is_second],
        default=True,
    )
    distances = np.where(is_moved, random.choice(_DISTANCES, (_SAMPLES, 1)), 0)
    return _Samples(jnp.asarray(targets, dtype), jnp.asarray(distances, dtype))


def has_symmetry(scenario: Scenario, optimum: Optimum) -> Flag:
    """Return whether some control has no effect to first order, or two controls are twins."""
    system = scenario.system
    controls = system.controls.gather(optimum.controls, 1)
    gradient = system.controls.gather(optimum.gradient, 1)
    reach = jnp.broadcast_to(optimality.reach(scenario, controls), controls.shape)

    can_move = (reach > 0).any(axis=0)
    effect = (jnp.abs(gradient) * reach).sum(axis=0)
    negligible = jnp.finfo(controls.dtype).eps ** _NEGLIGIBLE_POWER * optimum.objective_scale
    has_idle_control = (can_move & (effect <= negligible)).any()
    if system.controls.size == 1:
        return has_idle_control
    return has_idle_control | _has_twins(scenario, controls, reach)


def _has_twins(scenario: Scenario, controls: Schedule, reach: Schedule) -> Flag:
    """Return whether two controls follow the same course, other than by resting on bounds."""
    is_free = (controls > scenario.lower) & (controls < scenario.upper)
    # Each level as a share of its range, or 0 where it is on a bound.
    origin = jnp.where(jnp.isfinite(scenario.lower), scenario.lower, 0)
    shares = jnp.where(is_free, (controls - origin) / reach, 0)

    # Comparing three weighted sums of each control spares comparing every interval of every pair.
    phases = np.outer(_FREQUENCIES, np.arange(scenario.intervals))
    weights = jnp.asarray(1 + np.cos(phases), shares.dtype)
    sums: Float[Array, "3 controls"] = (weights[:, :, None] * shares[None]).sum(axis=1)
    differences = jnp.abs(sums[:, :, None] - sums[:, None]).max(axis=0)
    are_alike = differences < _TWIN_TOLERANCE * jnp.abs(sums[0])[:, None]

    index = jnp.arange(scenario.system.controls.size)
    is_distinct_pair = index[:, None] < index[None]
    return (are_alike & is_distinct_pair).any()


def flag_discontinuity(scenario: Scenario, result: Optimum, wanted: Flag | bool = True) -> Optimum:
    """Return `result`, with the status `CROSSES_A_JUMP` if its path crosses a discontinuity.

    That is a threshold of the states at which a rate or the cost is discontinuous, as in
    `where(x.I > 0.2, a, b)`. The gradient misses how the moment of crossing moves, so it cannot
    show such a path to be optimal. Nothing is checked if the result is not `wanted` or has no path,
    or if the bounds leave no choice.
    """
    system = scenario.system
    if not system.thresholds:
        return result
    states = system.states.gather(result.states, 1)
    controls = system.controls.gather(result.controls, 1)
    has_path = is_one_of(result.status, Status.CONVERGED, Status.INACCURATE, *HALTED)
    has_choice = (scenario.upper > scenario.lower).any()
    # With no steps, nothing is integrated and no crossing is found.
    steps = jnp.where(wanted & has_path & has_choice, result.steps, 0)
    crosses = crosses_a_discontinuity(scenario, states, controls, steps)
    status = jnp.where(crosses, Status.CROSSES_A_JUMP.value, result.status)
    return result._replace(status=status.astype(jnp.int32))
