"""Integrating over one period, on steps that are halved until the answer stops changing."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from malariajax.analysis.transmission import Setting, Transmission
from malariajax.control.integrate import rk4
from malariajax.control.problem.signal import Series, Signal
from malariajax.control.status import Status
from malariajax.control.system.equations import largest_diagonal
from malariajax.control.system.layout import Parts

Guess = TypeVar("Guess")

_MOST_STEPS, _MOST_HALVINGS, _MOST_FAILURES, _STABLE_STIFFNESS = 2**19, 9, 3, 2.0
# The change that halving makes is 15 times the error that it leaves, or 3 times at a corner.
_MOST_CHANGE = {"float64": 2e-6, "float32": 3e-4}


class _March(NamedTuple):
    """How far the integration of a period has come."""

    steps: Array
    t: Array
    forcing: Parts
    y: PyTree


class _Refinement(NamedTuple):
    """How far the halving of the step has come."""

    halvings: Array
    failures: Array
    step: Array
    guess: PyTree
    done: Array
    good: Array
    """Whether the latest attempt succeeded."""


def first_step(model: Transmission) -> float:
    """A power of two, so that the steps come to fall on the corners of daily and monthly data."""
    return 2.0 ** math.floor(math.log2(model.period / 64))


def march(
    model: Transmission,
    field: Callable[[Parts, PyTree], PyTree],
    stiffest: Callable[[Parts, Parts], Parts],
    s: Setting,
    step: Array,
    y: tuple,
    reverse: bool,
    tidy: Callable[[PyTree], PyTree] = lambda y: y,
) -> PyTree:
    """`y`, whose first entry is the states, one period later. NaN if that takes too many steps.

    Args:
        model: The equations.
        field: From the forcing and `y` to its derivative.
        stiffest: The derivatives whose diagonal says when a step must be divided to be stable.
        s: The scenario.
        step: The longest step.
        y: The starting value.
        reverse: Whether it will be differentiated in reverse mode, not forward.
        tidy: Applied to `y` after each step.
    """
    forcing = lambda t: model.forcing(t, s)
    caution = first_step(model) / (step * _STABLE_STIFFNESS)

    def advance(at: _March) -> _March:
        count, t, now, y = at
        edge = jnp.minimum((jnp.floor(t / step) + 1) * step, model.period)
        held = lax.stop_gradient((now, y[0]))
        rate = largest_diagonal(lambda index, x: stiffest(held[0], x)[index], held[1])
        pieces = jnp.ceil((edge - t) * rate * caution)
        end = lax.stop_gradient(jnp.where(pieces <= 1, edge, t + (edge - t) / pieces))
        forcings = (now, forcing((t + end) / 2), forcing(end))
        # A step this short could never finish, and all neighbours would wait for it.
        count = jnp.where(pieces * model.period > 16 * _MOST_STEPS * step, _MOST_STEPS, count + 1)
        return _March(count, end, forcings[2], tidy(rk4.step(field, forcings, end - t, y)))

    going = lambda at: (at.t < model.period) & (at.steps < _MOST_STEPS)
    zero = jnp.zeros_like(step)
    first = _March(jnp.int32(0), zero, forcing(zero), y)
    if reverse:
        last = eqxi.while_loop(going, advance, first, kind="checkpointed", checkpoints=128)
    else:
        last = lax.while_loop(going, advance, first)
    return jax.tree.map(lambda a: jnp.where(last.t >= model.period, a, jnp.nan), last.y)


def refine(
    model: Transmission,
    s: Setting,
    improve: Callable[[Array, Guess], tuple[Guess, Array, Array]],
    guess: Guess,
    step: Array | float,
) -> tuple[Guess, Array, Array]:
    """Halve the step until it hardly matters. Returns the answer, the last step and the status.

    `improve(step, guess)` gives a better guess, its relative change, and whether it succeeded.
    """
    step = jnp.asarray(step, s.start.dtype)
    most_change, longest = _MOST_CHANGE[step.dtype.name], _longest_step(model, s.parameters)

    def halve(at: _Refinement) -> _Refinement:
        new, change, good = improve(at.step / 2, at.guess)
        done = at.good & good & (change <= most_change) & (at.step / 2 <= longest)
        guess = jax.tree.map(lambda a, b: jnp.where(good, a, b), new, at.guess)
        return _Refinement(at.halvings + 1, at.failures + ~good, at.step / 2, guess, done, good)

    going = lambda at: ~at.done & (at.halvings <= _MOST_HALVINGS) & (at.failures < _MOST_FAILURES)
    zero, no = jnp.asarray(0), jnp.asarray(False)
    last = lax.while_loop(going, halve, _Refinement(zero, zero, 2 * step, guess, no, no))
    failure = jnp.where(last.good, Status.INACCURATE.value, Status.NO_STEADY_STATE.value)
    status = jnp.where(last.done, Status.CONVERGED.value, failure).astype(jnp.int32)
    return last.guess, last.step, status


def _longest_step(model: Transmission, parameters: PyTree) -> Array:
    """Two coarse runs can agree by chance if they step over the corners of a signal."""
    signals = [value for value in parameters.named.values() if isinstance(value, Signal)]
    limits = [signal.spacing() / 2 for signal in signals]
    limits += [first_step(model) / 8 for signal in signals if isinstance(signal, Series)]
    return jnp.array([math.inf, *limits]).min()
