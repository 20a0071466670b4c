"""How many steps it takes to follow the equations' smooth variation in time, between breaks.

RK4 integrates a function of time `f` by Simpson's rule. On a piece of length `L`, with `n` steps
that are then halved, the rule's error is about

    R / (2880 (2n)⁴)        where the *roughness* is        R = L⁴ ∫ |d⁴f/dt⁴| dt

The fourth derivative is estimated from dense samples of each *watched* value: all in the equations
that depends on time alone. The fewest steps are those that make the error a negligible share of
`∫ |f| dt`.

Time is *entangled* if it meets the states or controls, as in `cos(t - x.phase)`, or if a state
counts it. The whole rates are then watched too, at *stand-in* states and controls.

A *break* is a time at which the equations change abruptly, and breaks cut an interval into
*pieces*. Scenarios run side by side in lockstep, one in each *lane*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, most_in_any_lane
from malariajax.control.integrate.breaks import SAMPLES
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.problem.named import Scalar
from malariajax.control.system.clock import Clock
from malariajax.control.system.layout import Parts

Watched = Float[Array, " watched"]
"""One number for each of the values that vary in time."""

# The divisor of Simpson's error, with 2⁴ for the halving of the steps.
_SIMPSON_DIVISOR = 16 * 2880

# The values below are empirical.
# The share of a value's integral that the steps may miss.
_UNSEEN_SHARE = 1e-6
# A fourth difference takes five samples, and even a short piece should have several of them.
_LEAST_SAMPLES_IN_A_PIECE = 12
# A discontinuity that was not located as a break asks for more steps than the samples can judge.
_MOST_STEPS = 4 * SAMPLES
# The rounding error of a fourth difference, in units of eps times the size of its terms.
_ROUNDING_OF_A_DIFFERENCE = 64
# Samples show only rounding if they are closer than this many times the rounding error of a time.
_LEAST_MARGINS_BETWEEN_SAMPLES = 4
# A state that starts at 0 is sampled at this share of the greatest state, or of this number.
_SMALL = 1e-3
# A control that lacks a bound is sampled at this level, or as near as its other bound allows.
_LEVEL_WITHOUT_BOUNDS = 0.5


class _Integrals(NamedTuple):
    """Two integrals of each watched value."""

    size: Watched
    """The integral of its absolute value."""
    roughness: Watched
    """The integral of its absolute fourth derivative, times its piece's length to the fourth."""


class _Sampling(NamedTuple):
    """How far the sampling of one piece has come."""

    last_four: tuple[Watched, ...]
    """The latest samples, oldest first."""
    integrals: _Integrals


def fewest_steps_per_piece(clock: Clock, scenario: Scenario) -> Int[Array, " intervals"]:
    """For each interval, the fewest steps in each of its pieces that follow every watched value."""
    times = scenario.times
    x = _stand_in_states(scenario)
    u = _stand_in_controls(scenario)
    pieces = scenario.pieces

    def integrals_in(index: Count) -> _Integrals:
        """The size and roughness of each watched value over the interval at `index`."""
        p = scenario.parameters.during(index)  # Tells the equations which interval they are in.

        def watched(t: Scalar) -> Watched:
            # States that count time, such as an age, move on with it.
            x_now = clock.after(t - times[0], x, p)
            return clock.watched(t, x_now, u, p)

        return _integrate_pieces(scenario, scenario.interval(index, pieces), watched)

    integrals = lax.map(integrals_in, jnp.arange(scenario.intervals, dtype=jnp.int32))

    # Each interval is allowed a part of the whole horizon's error, in proportion to its length.
    shares = jnp.diff(times)[:, None] / (times[-1] - times[0])
    whole_sizes = integrals.size.sum(axis=0, keepdims=True)
    roughness_for_one_step = _SIMPSON_DIVISOR * _UNSEEN_SHARE * shares * whole_sizes
    # Each roughness as a multiple of what one step could follow, by interval and watched value.
    excess = jnp.where(roughness_for_one_step > 0, integrals.roughness / roughness_for_one_step, 0)
    worst_excess = excess.max(axis=1, initial=0)

    # The error falls as the fourth power of the number of steps.
    steps = jnp.ceil(jnp.sqrt(jnp.sqrt(worst_excess)))
    steps = jnp.clip(steps, 1, _MOST_STEPS).astype(jnp.int32)
    if clock.is_entangled:
        # What depends on the states too may come at another time than it does with the stand-ins.
        return jnp.broadcast_to(steps.max(), steps.shape)
    return steps


def _stand_in_states(scenario: Scenario) -> Parts:
    """States to sample the equations at: the initial ones, with none at 0 to hide a term."""
    x = scenario.initial_state
    small = _SMALL * jnp.maximum(jnp.abs(x).max(), _SMALL)
    return scenario.system.states.split(jnp.where(x == 0, small, x))


def _stand_in_controls(scenario: Scenario) -> Parts:
    """Controls to sample the equations at: midway between the first interval's bounds."""
    lower = scenario.lower[0]
    upper = scenario.upper[0]
    middle = (lower + upper) / 2
    middle = jnp.where(jnp.isfinite(middle), middle, _LEVEL_WITHOUT_BOUNDS)
    return scenario.system.controls.split(jnp.clip(middle, lower, upper))


def _integrate_pieces(
    scenario: Scenario, interval: Interval, watched: Callable[[Scalar], Watched]
) -> _Integrals:
    """The size and roughness of `watched(t)` over an interval of `interval.steps` pieces."""
    times = scenario.times
    piece_count = interval.steps

    def has_pieces_left(loop: tuple[Count, _Integrals]) -> Flag:
        number, _ = loop
        return in_any_lane(number < piece_count)

    def add_piece(loop: tuple[Count, _Integrals]) -> tuple[Count, _Integrals]:
        number, integrals = loop
        piece, _ = scenario.piece(interval, number)
        # A scenario with no pieces left waits for other lanes on a piece of no length.
        piece = piece._replace(end=jnp.where(number < piece_count, piece.end, piece.start))
        return number + 1, _add_samples(piece, times, watched, integrals)

    zeros = jnp.zeros(jax.eval_shape(watched, times[0]).shape, times.dtype)
    start = (jnp.int32(0), _Integrals(size=zeros, roughness=zeros))
    _, integrals = lax.while_loop(has_pieces_left, add_piece, start)
    return integrals


def _add_samples(
    piece: Interval,
    times: Float[Array, " intervals+1"],
    watched: Callable[[Scalar], Watched],
    integrals: _Integrals,
) -> _Integrals:
    """`integrals` plus the size and roughness of `watched(t)` over one piece of the horizon."""
    length = piece.end - piece.start
    horizon = times[-1] - times[0]
    # `SAMPLES` is for the whole horizon, and the piece gets its share of them.
    count = jnp.ceil(SAMPLES * length / horizon).astype(jnp.int32)
    count = jnp.maximum(count, _LEAST_SAMPLES_IN_A_PIECE)
    piece = piece._replace(steps=count)  # So that `piece.time(k)` is the time of sample k.

    spacing = length / count
    size_of_times = jnp.maximum(jnp.abs(piece.start), jnp.abs(piece.end))
    time_in_spacings = size_of_times / jnp.where(spacing > 0, spacing, 1)
    is_long_enough = length > _LEAST_MARGINS_BETWEEN_SAMPLES * count * piece.rounding_margin()
    # A piece that is too short to sample adds nothing.
    spacing = jnp.where(is_long_enough, spacing, 0)

    def add_sample(number: Count, so_far: _Sampling) -> _Sampling:
        """Add a sample's terms: its size, and the fourth difference that it completes."""
        sample = watched(piece.time(number.astype(spacing.dtype)))
        sample = jnp.where(jnp.isfinite(sample), sample, 0)
        last_five = (*so_far.last_four, sample)
        difference = _fourth_difference(last_five, time_in_spacings)

        # Samples beyond the last, taken while other lanes finish, have no weight.
        weight = jnp.where(number <= count, spacing, 0)
        # The difference is the fourth derivative times spacing⁴, and count * spacing is the
        # piece's length. There is no difference until five samples have been taken.
        difference_weight = jnp.where(number >= 4, weight * count.astype(spacing.dtype) ** 4, 0)
        integrals = _Integrals(
            size=so_far.integrals.size + weight * jnp.abs(sample),
            roughness=so_far.integrals.roughness + difference_weight * difference,
        )
        return _Sampling(last_five[1:], integrals)

    zeros = jnp.zeros_like(integrals.size)
    start = _Sampling((zeros, zeros, zeros, zeros), integrals)
    end = lax.fori_loop(jnp.int32(0), most_in_any_lane(count) + 1, add_sample, start)
    return end.integrals


def _fourth_difference(samples: tuple[Watched, ...], time_in_spacings: Scalar) -> Watched:
    """The size of the fourth difference of five evenly spaced samples, less what rounding explains.

    `time_in_spacings` is the size of their times, divided by the time between two of them.
    """
    f0, f1, f2, f3, f4 = samples
    difference = jnp.abs(f0 + f4 - 4 * (f1 + f3) + 6 * f2)
    # A sample is rounded in proportion to its value. Its time is rounded too, which moves the
    # sample in proportion to the time and to the rate of change.
    relative_error = _ROUNDING_OF_A_DIFFERENCE * jnp.finfo(time_in_spacings.dtype).eps
    rounding = relative_error * (jnp.abs(f2) + time_in_spacings * jnp.abs(f4 - f0))
    return jnp.maximum(difference - rounding, 0)
