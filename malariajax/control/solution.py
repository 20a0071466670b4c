"""What `simulate` and `solve` return."""

from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from malariajax.control.problem import printing
from malariajax.control.problem.modules import QuickModule
from malariajax.control.problem.statement import Problem
from malariajax.control.status import explain, remedies
from malariajax.control.system.separation import separate
from malariajax.errors import InputError, require_known

ARC_KINDS = ("lower", "upper", "interior", "singular", "fixed", "unknown")
_LOWER, _UPPER, _INTERIOR, _SINGULAR, _FIXED, _UNKNOWN = range(len(ARC_KINDS))


class Arc(NamedTuple):
    """A stretch of time over which a control behaves in one way.

    Attributes:
        kind: `lower` or `upper` at that bound; `interior` where the Hamiltonian has its minimum
            between them; `singular` where the Hamiltonian is flat in the control; `fixed` where
            the bounds leave no choice; `unknown` in a scenario that failed.
        start: When it begins.
        end: When it ends.
    """

    kind: str
    start: float
    end: float


class History(NamedTuple):
    """The objective and the residual after each iteration, from the guess on. NaN pads the end."""

    objective: Float[Array, "*scenarios iterations"]
    residual: Float[Array, "*scenarios iterations"]


class Simulation(printing.Printable, QuickModule):
    """The course of a problem under given controls. A batch adds a first axis to each array.

    Attributes:
        problem: What was run.
        objective: The total cost.
        controls: Each control's level in each interval.
        states: Each state on each of the intervals' edges.
        outputs: Each of the problem's outputs, integrated over each interval.
        status: How the scenario ended, as a `Status`.
        converged: Whether the results are within tolerance.
        backend: What computed it: `native` or `xla`.
    """

    problem: Problem
    objective: Float[Array, "*scenarios"]
    controls: dict[str, Float[Array, "*scenarios intervals"]]
    states: dict[str, Float[Array, "*scenarios intervals+1"]]
    outputs: dict[str, Float[Array, "*scenarios intervals"]]
    status: Int[Array, "*scenarios"]
    converged: Bool[Array, "*scenarios"]
    backend: str = eqx.field(default="xla", static=True, kw_only=True)

    @property
    def times(self) -> Float[Array, " intervals+1"]:
        """The edges of the intervals. After a `FreeHorizon`, a batch has a row a scenario."""
        return self.problem.times  # pyright: ignore[reportReturnType]

    @property
    def horizon(self) -> Float[Array, "*scenarios"]:
        """The final time: the problem's, or with a `FreeHorizon` the one that was chosen."""
        return self.problem.horizon  # pyright: ignore[reportReturnType]

    @property
    def message(self) -> str | list[str]:
        """The status in words, with the remedy; for a batch, a list."""
        return explain(np.asarray(self.status))

    def _sketches(self) -> dict[str, np.ndarray]:
        levels = {name: np.asarray(values) for name, values in self.controls.items()}
        return {
            n: v
            for n, v in levels.items()
            if not np.ndim(self.objective) and v.ndim == 1 and np.isfinite(v).all()
        }

    def _outline(self) -> tuple[str, printing.Rows]:
        (verdict, failures), axis = printing.verdict(self.status), np.ndim(self.objective)
        lengths, size = (
            np.diff(np.atleast_2d(self.times)[0]),
            np.size(self.objective) if axis else None,
        )
        means = {n: np.average(np.asarray(v), axis, lengths) for n, v in self.controls.items()}
        rows = {
            "objective": self.objective,
            "mean controls": means,
            "total outputs": {name: np.asarray(v).sum(axis) for name, v in self.outputs.items()},
            **{
                name: getattr(self, name, {})
                for name in ("shadow_prices", "iterations", "residual")
            },
        }
        shown = {name: text for name, value in rows.items() if (text := printing.brief(value))}
        return f"{printing.heading(type(self).__name__, size)}: {verdict}", shown | failures


class Solution(Simulation):
    """The optimal schedule, with all that a `Simulation` has.

    Attributes:
        costates: Each state's shadow price on each edge: what one more unit of it would cost.
        residual: The optimality residual, as a share of the objective.
        integration_error: The estimated relative error of the objective.
        iterations: How many the method took.
        history: The course of the iterations, if `solve` was asked for it.
        shadow_prices: What one more unit of each constraint's limit would save.
    """

    costates: dict[str, Float[Array, "*scenarios intervals+1"]]
    residual: Float[Array, "*scenarios"]
    integration_error: Float[Array, "*scenarios"]
    iterations: Int[Array, "*scenarios"]
    history: History | None
    shadow_prices: dict[str, Float[Array, "..."]]
    # These three are integrals over each interval, and may be NumPy's arrays.
    _gradient: dict[str, Array]
    _marginal_cost: dict[str, Array]
    _curvature: dict[str, Array]
    _tried: Int[Array, "*scenarios"] | int = eqx.field(default=0, kw_only=True)
    _excess: Float[Array, "*scenarios"] | float = eqx.field(default=0.0, kw_only=True)

    @property
    def tried(self) -> tuple[str, ...] | list[tuple[str, ...]]:
        """What was tried beyond a first solve, in words; for a batch, a list."""
        flags = np.asarray(self._tried)
        return list(map(remedies, flags)) if flags.ndim else remedies(flags.item())

    @property
    def message(self) -> str | list[str]:
        """The status in words, with the remedy and what was tried; for a batch, a list."""
        return explain(np.asarray(self.status), np.asarray(self._tried))

    @property
    def switching(self) -> dict[str, Float[Array, "*scenarios intervals"]]:
        """Each control's switching function ∂H/∂u: its marginal cost less its marginal benefit."""
        return self._per_unit_time(self._gradient)

    @property
    def marginal_cost(self) -> dict[str, Float[Array, "*scenarios intervals"]]:
        """What one more unit of each control costs at once, per unit of time: ∂L/∂u."""
        return self._per_unit_time(self._marginal_cost)

    @property
    def marginal_benefit(self) -> dict[str, Float[Array, "*scenarios intervals"]]:
        """What one more unit of each control saves later, through the states: -λ·∂f/∂u."""
        return self._per_unit_time(jax.tree.map(jnp.subtract, self._marginal_cost, self._gradient))

    def arcs(self, control: str, index: int | tuple[int, ...] = ()) -> list[Arc]:
        """The arcs of one control.

        Args:
            control: Its name.
            index: In a batch, the scenario; followed, for an array control, by the entry.
        """
        require_known("control", control, self.controls)
        kinds = np.moveaxis(arc_kinds(self)[control], np.ndim(self.objective), -1)[index]
        if kinds.ndim != 1:
            raise InputError(f"Pick one schedule with an index into shape {kinds.shape[:-1]}.")
        edges = [0, *np.flatnonzero(np.diff(kinds)) + 1, len(kinds)]
        times = self.times if self.times.ndim == 1 else self.times[np.ravel(index)[0]]
        return [
            Arc(ARC_KINDS[kinds[start]], float(times[start]), float(times[end]))
            for start, end in pairwise(edges)
        ]

    def _per_unit_time(self, integrals: dict[str, Array]) -> dict[str, Array]:
        return _per_unit_time(self.problem, integrals, jnp)


def _per_unit_time(
    problem: Problem, integrals: dict[str, Array], xp: ModuleType
) -> dict[str, Array]:
    def divided(name: str) -> Array:
        lengths = xp.diff(problem.times)
        lengths = lengths.reshape(*lengths.shape, *[1] * len(problem.shape_of(name)))
        return integrals[name] / xp.broadcast_to(lengths, integrals[name].shape).astype(
            integrals[name].dtype
        )

    return {name: divided(name) for name in problem.control_names}


def remedy_flags(solution: Solution) -> Int[Array, "*scenarios"] | int:
    """What was tried beyond a first solve, as the bits of `Remedy`."""
    return solution._tried


def objective_gradient(solution: Solution) -> dict[str, Array]:
    """The objective's derivative in each control's level in each interval."""
    return solution._gradient


def constraint_excess(solution: Solution) -> Float[Array, "*scenarios"] | float:
    """The greatest share by which a constraint is broken."""
    return solution._excess


def marginal_rates(solution: Solution) -> tuple[dict[str, Array], dict[str, Array]]:
    """A concrete solution's marginal cost and benefit, by NumPy, which compiles nothing."""
    cost, gradient = jax.tree.map(np.asarray, (solution._marginal_cost, solution._gradient))
    benefit = jax.tree.map(np.subtract, cost, gradient)
    return _per_unit_time(solution.problem, cost, np), _per_unit_time(solution.problem, benefit, np)


def arc_kinds(solution: Solution) -> dict[str, np.ndarray]:
    """For each control and interval, an index into `ARC_KINDS`."""
    size, kinds = np.size(solution.objective), {}
    system, inputs = separate(solution.problem, size)
    bounds = [system.controls.named(np.asarray(b)) for b in system.bounds_of_each(inputs)]
    for name, levels in solution.controls.items():
        lower, upper = (side[name] for side in bounds)
        level, curvature, slope, cost = (
            np.reshape(np.asarray(group[name]), (size, -1, *lower.shape[2:]))
            for group in (
                solution.controls,
                solution._curvature,
                solution._gradient,
                solution._marginal_cost,
            )
        )
        reach = np.minimum(upper - lower, np.maximum(np.abs(level).max(axis=1, keepdims=True), 1))
        flat = np.abs(curvature) * reach <= 1e-9 * (np.abs(cost) + np.abs(cost - slope))
        near = 1e-6 * reach
        kind = np.select(
            [np.isnan(level), lower == upper, level <= lower + near, level >= upper - near, flat],
            [_UNKNOWN, _FIXED, _LOWER, _UPPER, _SINGULAR],
            _INTERIOR,
        )
        # One interval alone between others holds a switch, not a singular arc.
        padded = np.pad(kind == _SINGULAR, [(0, 0), (1, 1)] + [(0, 0)] * (kind.ndim - 2))
        kind[(kind == _SINGULAR) & ~padded[:, :-2] & ~padded[:, 2:]] = _INTERIOR
        kinds[name] = kind.reshape(levels.shape).astype(np.int8)
    return kinds
