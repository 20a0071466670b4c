"""Solving equations that have kinks, or a root of a control: a loop of solves.

The first solve is of the equations as they are. If it fails, their kinks are rounded off within a
band (see `system.kinks`). After each solve, every kink's slope moves to that of the rounded
function at the new schedule, and the band narrows, until the cost no longer changes. For a kink in
the controls this is the method of multipliers, which is exact even before the band is gone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row, select
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise import driver, optimality
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import RUNNING, Optimum, Solver, Start, blank
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Remedy, Status
from malariajax.control.system import kinks
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Controls, Inputs, States
from malariajax.control.system.kinks import BAND, SLOPE

# Bands are these shares of how far each kink's argument can move.
_FIRST_BAND, _NARROWING, _NARROW_ENOUGH = 0.1, 0.3, 1e-4
_MOST_ROUNDS, _MOST_FAILED_ROUNDS, _MOST_STEPS_FOR_A_BAND = 24, 3, 512
_CURABLE = (Status.STALLED, Status.OUT_OF_ITERATIONS, Status.NOT_FINITE, Status.CONSTRAINTS_UNMET)

ByKink = Float[Array, "intervals kinks"]


class _Round(NamedTuple):
    """Where a scenario stands after a round."""

    latest: Optimum
    exact: Optimum
    """The result of the first."""
    tables: dict[str, Array]
    """For the next."""
    band: Scalar
    failures: Count


def optimise(
    solve: Solver, system: System, method: Method, data: tuple[Inputs, Start], wanted: Flag
) -> Optimum:
    """Like `solve`, on softened equations."""
    (inputs, start), (tolerance, integration_tolerance) = data, tolerances_of(method)
    scenario = Scenario.of(system, inputs, method.max_steps)

    example = system.kink_sides(
        scenario.times[0], scenario.initial_state, scenario.lower[0], inputs.parameters
    )
    crossed = len(example.crossed)
    is_crossed = np.arange(sum(map(len, example)))[None] < crossed

    def finer(steps: Steps) -> Steps:
        """A state must take several steps to cross a band, or the gradient stays ragged."""
        most = jnp.minimum(_MOST_STEPS_FOR_A_BAND, scenario.most_steps)
        return jnp.where(2 * steps <= most, 2 * steps, steps) if crossed else 0 * steps

    def again(loop: tuple[Count, _Round]) -> tuple[Count, _Round]:
        rounds, old = loop
        is_exact, running = rounds == 0, old.latest.status == RUNNING
        controls = system.controls.gather(old.latest.controls, 1)
        begin = start._replace(
            controls=jnp.where(is_exact, start.controls, controls),
            stake=old.latest.stake,
            steps=jnp.where(is_exact, 0, finer(old.latest.steps)),
        )
        new = solve(
            _method_for(system, method, old.band, crossed),
            (inputs.with_internal(old.tables), begin),
            running,
        )
        new = new._replace(
            iterations=old.latest.iterations + new.iterations,
            tried=jnp.where(is_exact, 0, Remedy.SOFTENING.value).astype(new.tried.dtype),
            softening=old.tables,
        )
        is_solved = (new.residual <= tolerance) & (new.integration_error <= integration_tolerance)
        is_solved = (new.status == Status.CONVERGED.value) | is_solved & (not system.constrained)
        is_lost = ~jnp.isfinite(new.objective)
        change = jnp.abs(new.objective - old.latest.objective)
        is_steady = (old.band <= _NARROW_ENOUGH) & (change <= tolerance * new.magnitude)
        is_curable = (new.status == np.array(_CURABLE, np.int32)).any() & ~is_lost
        failures = old.failures + (~is_exact & ~is_solved)
        status = driver.first_that_holds(
            [
                (is_exact & ~is_curable, new.status),
                (
                    is_lost | (rounds >= _MOST_ROUNDS) | (failures >= _MOST_FAILED_ROUNDS),
                    Status.STALLED,
                ),
                (~is_exact & is_steady & is_solved, Status.CONVERGED),
            ],
            RUNNING,
        )
        sides, sizes = _sides(scenario, new)
        slope = kinks.best_slope(sides, old.tables[BAND][None], old.tables[SLOPE])
        band = jnp.where(is_exact, _FIRST_BAND, _NARROWING * old.band)
        tables = {
            SLOPE: jnp.where(is_crossed, 0.5, jnp.where(is_exact, sides > 0, slope)),
            BAND: jnp.where(is_exact, _FIRST_BAND * sizes, _NARROWING * old.tables[BAND]),
        }
        exact = select(is_exact, new, old.exact)
        return rounds + 1, select(
            running, _Round(new._replace(status=status), exact, tables, band, failures), old
        )

    tables = {name: inputs.parameters.internal[name] for name in (BAND, SLOPE)}
    begin = start._replace(steps=scenario.step_multiple, stake=tolerance)
    nothing = blank(solve, method, (inputs, begin), wanted)._replace(softening=tables)
    first = (jnp.int32(0), _Round(nothing, nothing, tables, jnp.ones_like(tolerance), jnp.int32(0)))
    last = lax.while_loop(lambda s: in_any_lane(s[1].latest.status == RUNNING), again, first)[1]
    # A softened cost that has not settled is not the problem's own.
    has_settled = last.latest.status == Status.CONVERGED.value
    return select(has_settled, last.latest, last.exact._replace(tried=last.latest.tried))


def _method_for(system: System, method: Method, band: Scalar, crossed: int) -> Method:
    """A narrow band is so curved that only a tight solve finds the slope within it.

    The multipliers' own solves are tight already, and a kink that is crossed allows none.
    """
    if system.constrained or crossed:
        return method
    least = 200 * jnp.finfo(band.dtype).eps
    tolerance = jnp.minimum(
        jnp.maximum(band**1.5 * tolerances_of(method).tolerance, least),
        tolerances_of(method).tolerance,
    )
    return dataclasses.replace(method, tolerance=tolerance)


def _sides(scenario: Scenario, optimum: Optimum) -> tuple[ByKink, Float[Array, " kinks"]]:
    """Each kink's argument in each interval, and how far it can move."""
    system, times = scenario.system, scenario.times
    states = system.states.gather(optimum.states, 1)
    controls: Schedule = system.controls.gather(optimum.controls, 1)
    reach = optimality.reach(scenario, controls)
    reach = jnp.where(reach > 0, reach, 1)
    uneven = lambda a: a * jnp.linspace(1, 0.5, len(a), dtype=a.dtype)  # So that nothing cancels.

    def in_interval(index: Count) -> tuple[Array, Array]:
        p, interval = scenario.parameters.during(index), scenario.interval(index, optimum.steps)

        def sides(edges: tuple[States, States, States], u: Controls) -> Array:
            (first, last, final), middle = edges, (interval.start + interval.end) / 2
            flow = system.kink_sides(middle, (first + last) / 2, u, p)[:2]
            jump = system.kink_sides(interval.inside(interval.start), first, u, p).jump
            return jnp.concatenate([*flow, jump, system.kink_sides(times[-1], final, u, p).end])

        edges, u = (row(states, index), row(states, index + 1), states[-1]), row(controls, index)
        moves = (tuple(map(uneven, edges)), uneven(row(reach, index)))
        found, by_states = jax.jvp(lambda edges: sides(edges, u), (edges,), moves[:1])
        by_controls = jax.jvp(lambda u: sides(edges, u), (u,), moves[1:])[1]
        terms = jnp.abs(jnp.stack([found, by_states, by_controls]))
        return found, jnp.where(jnp.isfinite(terms), terms, 0).max(axis=0)

    found, sizes = lax.map(in_interval, jnp.arange(scenario.intervals, dtype=jnp.int32))
    return found, sizes.max(axis=0)
