"""Whether a path crosses a threshold of its states at which the rates are discontinuous.

The time of such a crossing moves with the controls. The adjoint leaves that out, so a gradient of
zero is then no sign of an optimum. A threshold at which the rates only turn a corner does no harm.

A *threshold* is a comparison or rounding that depends on the states, as in
`where(x.I > 0.2, a, b)`, and its result is its *side*. The controls are constant within each
*interval*, whose ends are its *edges*. A *jump* is an instant change of the states at an interval's
start. Scenarios run side by side in lockstep, one in each *lane*.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, most_in_any_lane, row
from malariajax.control.integrate.bisection import Bracket, bisect
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.integrate.tape import advance, step_of
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

Moment = Float[Array, " 1+states"]
"""A time, followed by the states at that time."""

# The values below are empirical.
# A threshold that is crossed and crossed back within one step is missed, so each interval is
# watched on at least this many.
_LEAST_STEPS = 16
# A rate is discontinuous if its change at a threshold is over this share of its change in the step,
_LEAST_SHARE_OF_CHANGE = 1e-2
# plus this many rounding errors of its value.
_ROUNDING_OF_A_RATE = 1e3


def crosses_a_discontinuity(
    scenario: Scenario, states: Float[Array, "intervals+1 states"], controls: Schedule, steps: Steps
) -> Flag:
    """Whether a path crosses a threshold of its states where a rate or the cost is discontinuous.

    Each interval is integrated again from its row of `states`, on at least its number of `steps`,
    and watched step by step.
    """
    # Cut every step into as many parts as it takes. An interval with no steps keeps none.
    subdivision = (_LEAST_STEPS + steps - 1) // jnp.maximum(steps, 1)
    steps = steps * subdivision

    def crosses_in(index: Count) -> Flag:
        interval = scenario.interval(index, steps)
        x = row(states, index)
        u = row(controls, index)
        # `during` tells the equations which interval they are in.
        return _crosses_in_interval(scenario.during(index), interval, x, u)

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    return lax.map(crosses_in, indices).any()


def is_discontinuous(change: Array, at_start: Array, at_end: Array) -> Flag:
    """Whether any rate's `change` across a threshold is too great for a continuous function.

    It is judged against the rates `at_start` and `at_end` of the step that holds the threshold.
    """
    rounding = _ROUNDING_OF_A_RATE * jnp.finfo(change.dtype).eps * jnp.abs(at_start)
    change_in_step = jnp.abs(at_end - at_start)
    return (jnp.abs(change) > _LEAST_SHARE_OF_CHANGE * change_in_step + rounding).any()


def _crosses_in_interval(scenario: Scenario, interval: Interval, x: States, u: Controls) -> Flag:
    """Whether any step of an interval, from `x` on its first edge, crosses a discontinuity."""

    def watch_step(number: Count, loop: tuple[States, Flag]) -> tuple[States, Flag]:
        """Take one RK4 step, and note whether it or an earlier one crossed a discontinuity."""
        x, has_crossed = loop
        step = step_of(scenario, interval, number, x)
        x_end, _ = advance(scenario, step, u)

        # Steps are timed within their piece: a part of the interval with no abrupt change in time.
        piece, number_in_piece = scenario.piece(interval, number)

        def moment(share_of_step: int, x: States) -> Moment:
            t = piece.time(number_in_piece.astype(x.dtype) + share_of_step)
            return jnp.append(t, x)

        crosses = _crosses_between(scenario, moment(0, x), moment(1, x_end), u)
        is_own_step = number < interval.steps  # The rest only wait for other lanes.
        return x_end, has_crossed | (is_own_step & crosses)

    x, _ = scenario.jump(interval, x, u)
    count = most_in_any_lane(interval.steps)
    _, has_crossed = lax.fori_loop(jnp.int32(0), count, watch_step, (x, jnp.asarray(False)))
    return has_crossed


def _crosses_between(scenario: Scenario, first: Moment, last: Moment, u: Controls) -> Flag:
    """Whether the straight line between two moments crosses a discontinuity of the rates.

    If its ends are on different sides of a threshold, bisection closes in on that threshold, and
    the rates on its two sides are compared.
    """
    system = scenario.system
    p = scenario.parameters

    def along_line(share: Scalar) -> Moment:
        return first + share * (last - first)

    def sides_at(moment: Moment) -> Array:
        t = moment[0]
        x = system.states.split(moment[1:])
        return system.thresholds.sides(t, x, system.controls.split(u), p)

    def rates_at(moment: Moment) -> Array:
        """The states' derivatives, followed by the running cost."""
        forcing = system.forcing(moment[0], p)  # All in the equations that depends on time alone.
        derivatives, running_cost = system.rates(forcing, moment[1:], u, p)
        return jnp.append(derivatives, running_cost)

    first_sides = sides_at(first)

    def is_before_threshold(share: Scalar) -> Flag:
        return (sides_at(along_line(share)) == first_sides).all()

    def rates_are_discontinuous() -> Flag:
        """Whether the rates differ abruptly across a threshold that the line crosses."""
        zero = jnp.zeros((), first.dtype)
        before, after = bisect(is_before_threshold, Bracket(zero, zero + 1))
        change = rates_at(along_line(before)) - rates_at(along_line(after))
        # A path that starts on a threshold leaves it at once, whatever the controls.
        starts_off_threshold = before > 0
        return starts_off_threshold & is_discontinuous(change, rates_at(first), rates_at(last))

    # Few steps cross any threshold, and the others skip the bisection unless another lane needs it.
    crosses = (sides_at(last) != first_sides).any()
    is_abrupt = lax.cond(in_any_lane(crosses), rates_are_discontinuous, lambda: jnp.asarray(False))
    return crosses & is_abrupt
