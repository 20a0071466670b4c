"""Solving equations that have kinks, or a root of a control: smoothing with continuation.

The first solve is of the equations as they are. If it fails, each kink `max(y, 0)` is rounded off
within a band of `y` (see `system.kinks`). After each solve, every kink's estimated subgradient
moves to the derivative of the rounded function at the new schedule, and the band narrows, until
the objective no longer changes. For a kink in the controls this is the method of multipliers,
which is exact even before the band is gone. The constants here are empirical.

A *crossed* kink is one that depends on the states, which may pass through it within an interval.

The *tables* are two internal parameters of the equations: `BAND` has the width of each kink's band,
and `SLOPE` the subgradients, by interval and kink. A *jump* is an instant change of the states at
an interval's start. Scenarios run side by side in lockstep, one in each *lane*.

`gather(named, 1)` joins a result's named arrays into one, with a row for each interval or edge.
`during(index)` tells the equations which interval they are in.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row, select
from malariajax.control.integrate.scenario import Scenario, Steps
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import (
    RUNNING,
    TIGHTEST_TOLERANCE_IN_EPS,
    Optimum,
    Solver,
    Start,
    first_that_holds,
    is_one_of,
    placeholder,
)
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Remedy, Status
from malariajax.control.system import kinks
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Controls, Inputs, States
from malariajax.control.system.kinks import BAND, SLOPE

# A band's width is a share of how far its kink's argument can move. That share starts at the first
# of these, is multiplied by the second after each solve, and must come down to the third.
_FIRST_BAND = 0.1
_NARROWING = 0.3
_NARROW_ENOUGH = 1e-4
# The tolerance of a solve falls as the band's share to this power.
_TOLERANCE_POWER = 1.5
_MOST_SMOOTHED_SOLVES = 24
_MOST_FAILED_SOLVES = 3
# An interval's steps are doubled for a narrower band only up to this many.
_MOST_STEPS_FOR_A_BAND = 512
# A crossed kink has no one subgradient in an interval, so it is rounded symmetrically.
_CROSSED_SUBGRADIENT = 0.5
# The failures that a kink can cause.
_CURABLE = (Status.STALLED, Status.OUT_OF_ITERATIONS, Status.NOT_FINITE, Status.CONSTRAINTS_UNMET)

ByKink = Float[Array, " kinks"]


class _Continuation(NamedTuple):
    """Where a scenario stands between solves."""

    latest: Optimum
    unsmoothed: Optimum
    """The result of the first solve."""
    tables: dict[str, Array]
    """The kinks' bands and subgradients for the next solve."""
    band: Scalar
    """Those bands, as a share of how far each kink's argument can move; 1 for the first solve."""
    failures: Count
    """How many of the smoothed solves have missed the user's tolerances."""


class _Edges(NamedTuple):
    """The states on which the kinks of one interval depend."""

    start: States
    end: States
    final: States
    """The states at the end of the horizon, for the terminal cost."""


def optimise(
    solve: Solver, system: System, method: Method, data: tuple[Inputs, Start], wanted: Flag
) -> Optimum:
    """Return the result of `solve`; or if that fails, its limit on ever less smoothed equations.

    `solve(method, (inputs, start), wanted)` optimises one scenario, unless it is not `wanted`.
    """
    inputs, start = data
    scenario = Scenario.of(system, inputs, method.max_steps)
    is_crossed = _which_are_crossed(scenario)
    any_crossed = bool(is_crossed.any())

    def solve_again(loop: tuple[Count, _Continuation]) -> tuple[Count, _Continuation]:
        """Solve with the present tables, from where the last solve ended if there was one."""
        solves, old = loop
        is_first = solves == 0
        is_running = old.latest.status == RUNNING
        last_controls = system.controls.gather(old.latest.controls, 1)
        steps = _steps_for_narrower_band(scenario, old.latest.steps, any_crossed)
        warm_start = start._replace(
            controls=jnp.where(is_first, start.controls, last_controls),
            greatest_change=old.latest.greatest_change,
            steps=jnp.where(is_first, 0, steps),
        )
        # The tolerance is not tightened under constraints, where the augmented Lagrangian tightens
        # it already, nor with a crossed kink, which allows no tighter solve.
        keeps_tolerance = system.constrained or any_crossed
        inner_method = method if keeps_tolerance else _tightened(method, old.band)
        # `with_internal` puts these tables among the parameters, in place of the problem's own.
        result = solve(inner_method, (inputs.with_internal(old.tables), warm_start), is_running)
        new = _after_solve(scenario, method, is_crossed, solves, old, result)
        return solves + 1, select(is_running, new, old)

    def any_running(loop: tuple[Count, _Continuation]) -> Flag:
        _, continuation = loop
        return in_any_lane(continuation.latest.status == RUNNING)

    # The problem's own tables have bands of 0, which leave the equations as they are.
    tables = {name: inputs.parameters.internal[name] for name in (BAND, SLOPE)}
    one = jnp.ones_like(tolerances_of(method).tolerance)
    # Only the shapes and types of this start matter.
    example = start._replace(steps=scenario.step_multiple, greatest_change=one)
    # The placeholder is a result of zeros, with the status `RUNNING` if the scenario is wanted.
    unsolved = placeholder(solve, method, (inputs, example), wanted)._replace(smoothing=tables)
    first = _Continuation(
        latest=unsolved, unsmoothed=unsolved, tables=tables, band=one, failures=jnp.int32(0)
    )
    _, last = lax.while_loop(any_running, solve_again, (jnp.int32(0), first))

    # A smoothed objective that has not settled is not the problem's own.
    has_settled = last.latest.status == Status.CONVERGED.value
    return select(has_settled, last.latest, last.unsmoothed._replace(tried=last.latest.tried))


def _which_are_crossed(scenario: Scenario) -> Bool[np.ndarray, "1 kinks"]:
    """Return which of the kinks are crossed ones. They come first in the tables."""
    # Any point will do, since only the numbers of kinks of each kind are read.
    by_kind = scenario.system.kink_sides(
        scenario.times[0], scenario.initial_state, scenario.lower[0], scenario.parameters
    )
    count = sum(len(arguments) for arguments in by_kind)
    return np.arange(count)[None] < len(by_kind.crossed)


def _steps_for_narrower_band(scenario: Scenario, steps: Steps, any_crossed: bool) -> Steps:
    """Return the integration steps that the next solve starts with, or 0 to let it choose.

    A state must take several steps to cross a band, or the gradient stays ragged.
    """
    if not any_crossed:
        return 0 * steps
    most = jnp.minimum(_MOST_STEPS_FOR_A_BAND, scenario.most_steps)
    return jnp.where(2 * steps <= most, 2 * steps, steps)


def _tightened(method: Method, band: Scalar) -> Method:
    """Return `method` with a tolerance that falls with the band.

    A narrow band is so curved that only a tight solve finds the subgradient within it.
    """
    tolerance = tolerances_of(method).tolerance
    tightest = TIGHTEST_TOLERANCE_IN_EPS * jnp.finfo(band.dtype).eps
    tighter = jnp.maximum(band**_TOLERANCE_POWER * tolerance, tightest)
    return dataclasses.replace(method, tolerance=jnp.minimum(tighter, tolerance))


def _after_solve(
    scenario: Scenario,
    method: Method,
    is_crossed: Bool[np.ndarray, "1 kinks"],
    earlier_solves: Count,
    old: _Continuation,
    result: Optimum,
) -> _Continuation:
    """Return where a scenario stands once the solve with `old.tables` has given `result`."""
    is_first = earlier_solves == 0
    # The flag by which the result records that smoothing was tried.
    tried = jnp.where(is_first, 0, Remedy.SOFTENING.value)
    result = result._replace(
        iterations=old.latest.iterations + result.iterations,
        tried=tried.astype(result.tried.dtype),
        smoothing=old.tables,
    )
    is_solved = _is_solved(scenario.system, method, result)
    failures = old.failures + (~is_first & ~is_solved)

    has_blown_up = ~jnp.isfinite(result.objective)
    is_curable = is_one_of(result.status, *_CURABLE) & ~has_blown_up
    is_exhausted = (earlier_solves >= _MOST_SMOOTHED_SOLVES) | (failures >= _MOST_FAILED_SOLVES)
    change = jnp.abs(result.objective - old.latest.objective)
    allowed_change = tolerances_of(method).tolerance * result.objective_scale
    has_settled = (old.band <= _NARROW_ENOUGH) & (change <= allowed_change)
    status = first_that_holds(
        [
            (is_first & ~is_curable, result.status),
            (has_blown_up | is_exhausted, Status.STALLED),
            (~is_first & has_settled & is_solved, Status.CONVERGED),
        ],
        otherwise=RUNNING,
    )
    return _Continuation(
        latest=result._replace(status=status),
        unsmoothed=select(is_first, result, old.unsmoothed),
        tables=_next_tables(scenario, old.tables, result, is_first, is_crossed),
        band=jnp.where(is_first, _FIRST_BAND, _NARROWING * old.band),
        failures=failures,
    )


def _is_solved(system: System, method: Method, result: Optimum) -> Flag:
    """Return whether `result` meets the user's tolerances, even if it missed a tightened one."""
    has_converged = result.status == Status.CONVERGED.value
    if system.constrained:  # Only the status tells whether the constraints are met.
        return has_converged
    tolerance, integration_tolerance = tolerances_of(method)
    is_optimal = result.residual <= tolerance
    is_accurate = result.integration_error <= integration_tolerance
    return has_converged | (is_optimal & is_accurate)


def _next_tables(
    scenario: Scenario,
    tables: dict[str, Array],
    result: Optimum,
    is_first: Flag,
    is_crossed: Bool[np.ndarray, "1 kinks"],
) -> dict[str, Array]:
    """Return narrower bands, and the kinks' subgradients at the schedule of `result`."""
    arguments, ranges = _kink_arguments(scenario, result)
    # The derivative of each rounded `max(y, 0)`, from 0 to 1, by interval and kink.
    smoothed_derivatives = kinks.best_slope(arguments, tables[BAND][None], tables[SLOPE])
    # After the first solve nothing is smoothed yet, so `max(y, 0)` has the derivative 0 or 1.
    subgradients = jnp.where(is_first, arguments > 0, smoothed_derivatives)
    return {
        SLOPE: jnp.where(is_crossed, _CROSSED_SUBGRADIENT, subgradients),
        BAND: jnp.where(is_first, _FIRST_BAND * ranges, _NARROWING * tables[BAND]),
    }


def _kink_arguments(
    scenario: Scenario, result: Optimum
) -> tuple[Float[Array, "intervals kinks"], ByKink]:
    """Return the `y` of each kink `max(y, 0)` in each interval, and how far each can move.

    How far is the greatest of `|y|` and of its first-order changes when the states move by their
    own size, or the controls across their range.
    """
    system = scenario.system
    states = system.states.gather(result.states, 1)
    controls = system.controls.gather(result.controls, 1)
    reach = optimality.reach(scenario, controls)  # The width of the bounds, or a stand-in for it.
    reach = jnp.where(reach > 0, reach, 1)

    def in_interval(index: Count) -> tuple[ByKink, ByKink]:
        """Return each kink's `y` in one interval, and how far it can move there."""
        p = scenario.parameters.during(index)
        interval = scenario.interval(index, result.steps)

        def arguments_at(x: _Edges, u: Controls) -> ByKink:
            """Return each kink's `y` where it is met: mid-interval, in the jump or at the end.

            `kink_sides` gives every `y` at one point, grouped as `crossed`, `flow` (the other kinks
            in the rates), `jump` and `end` (those in the terminal cost).
            """
            midpoint = (interval.start + interval.end) / 2
            crossed, in_flow, *_ = system.kink_sides(midpoint, (x.start + x.end) / 2, u, p)
            in_jump = system.kink_sides(interval.inside(interval.start), x.start, u, p).jump
            in_terminal_cost = system.kink_sides(scenario.times[-1], x.final, u, p).end
            return jnp.concatenate([crossed, in_flow, in_jump, in_terminal_cost])

        x = _Edges(start=row(states, index), end=row(states, index + 1), final=states[-1])
        u = row(controls, index)
        state_move = jax.tree.map(_tapered, x)
        control_move = _tapered(row(reach, index))
        arguments, by_states = jax.jvp(lambda x: arguments_at(x, u), (x,), (state_move,))
        _, by_controls = jax.jvp(lambda u: arguments_at(x, u), (u,), (control_move,))
        sizes = jnp.abs(jnp.stack([arguments, by_states, by_controls]))
        return arguments, jnp.where(jnp.isfinite(sizes), sizes, 0).max(axis=0)

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    arguments, ranges = lax.map(in_interval, indices)
    return arguments, ranges.max(axis=0)


def _tapered(move: Array) -> Array:
    """Scale the entries of a move unequally, so that their effects on a kink do not cancel."""
    return move * jnp.linspace(1, 0.5, len(move), dtype=move.dtype)
