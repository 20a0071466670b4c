"""The statement of an optimal control problem, for one scenario or a batch."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from malariajax.control.problem import printing
from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced, namespace
from malariajax.control.problem.grid import interval_edges
from malariajax.control.problem.modules import QuickModule, assembled
from malariajax.control.problem.named import Measure, Named, Rate, Rates
from malariajax.control.problem.parts import (
    Bound,
    Breaks,
    Shape,
    StateFunction,
    TimeBound,
    as_bounds,
    as_breaks,
    as_parameter,
    check_names,
    leaf_shapes,
    shapes_given_by,
)
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.signatures import MEASURE, RATE, form_of
from malariajax.errors import InputError, require_known


class SignalSource(Protocol):
    """Anything that gives signals by parameter name, counting time from a date."""

    def signals(self, start: Any = None, days: float = 0) -> Mapping[str, Signal]:
        """The signals, with time 0 at `start`, checked for `days` days."""
        ...


Measures = tuple[Callable[..., tuple[ArrayLike, ...]], ...]

END = "end"
"""An internal value that, where a problem has it, follows the horizon."""
FUNCTIONS = dict.fromkeys(
    ("dynamics", "running_cost", "outputs", "jump", "jump_cost", "jump_outputs"), RATE
) | {"terminal_cost": MEASURE}
"""The fields that hold a problem's equations, and the arguments that each takes."""

_problems_stated = 0


class Problem(printing.Printable, QuickModule):
    """An ODE, its controls and a cost to minimise. Immutable: each `with_` method gives a copy.

    In the functions below, `x`, `u` and `p` hold one scenario's states, controls and parameters,
    read as `x.prey` or `x["prey"]`. They must be pure JAX functions.

    Args:
        dynamics: `(t, x, u, p)` to a dictionary of each state's derivative.
        running_cost: `(t, x, u, p)` to the cost per unit of time.
        terminal_cost: `(x, p)` to a cost on the final state.
        initial_state: Each state's starting value: a number or an array. Or a function from `p`
            to them all, such as an equilibrium.
        controls: Each control's `(lower, upper)` bounds. A bound is a number, an array (which
            makes the control an array), a function of `(t, p)`, or `None` for no bound.
        horizon: The final time.
        intervals: How many equal intervals the schedule has. Controls are constant on each.
        times: The edges of the intervals, in place of `horizon` and `intervals`.
        parameters: Numbers, arrays, `Series`, or any pytree of arrays.
        outputs: `(t, x, u, p)` to a dictionary of further rates to integrate, such as incidence.
            `Compartments` give their infections and deaths by default.
        quantities: Descriptions, units and valid ranges, by name.
        breaks: Times at which the equations change abruptly, or a function from `p` to them.
            No integration step crosses one. Jumps and corners written with `where`, `floor`,
            `maximum` and the like are found without this.
        jump: `(t, x, u, p)` to the new values of some states, at the start of each interval.
        jump_cost: `(t, x, u, p)` to what that costs, from the states before the jump.
        jump_outputs: `(t, x, u, p)` to amounts that it adds to outputs, such as `spend`.

    Examples:
        >>> problem = Problem(
        ...     dynamics=lambda t, x, u, p: {"level": u.push - p.leak * x.level},
        ...     running_cost=lambda t, x, u, p: (x.level - 1) ** 2 + u.push**2,
        ...     initial_state={"level": 0.0},
        ...     controls={"push": (0, None)},
        ...     parameters={"leak": 0.5},
        ...     horizon=10,
        ... )
        >>> problem.with_parameters(leak=[0.1, 0.2, 0.3]).scenarios
        3
    """

    parameters: dict[str, PyTree]
    initial_state: dict[str, AnyArray]
    bounds: dict[str, tuple[AnyArray | TimeBound, AnyArray | TimeBound]]
    in_use: dict[str, AnyArray]
    times: Float[AnyArray, " intervals+1"]
    # What transforms add, such as a constraint's limits. The user's functions never see these.
    _internal: dict[str, AnyArray]
    _internal_ranks: tuple[tuple[str, int], ...] = eqx.field(static=True)
    dynamics: Rates = eqx.field(static=True)
    running_cost: Rate | None = eqx.field(static=True)
    terminal_cost: Measure | None = eqx.field(static=True)
    outputs: Rates | None = eqx.field(static=True)
    jump: Rates | None = eqx.field(static=True)
    jump_cost: Rate | None = eqx.field(static=True)
    jump_outputs: Rates | None = eqx.field(static=True)
    breaks: tuple[float, ...] | Callable[[Named], Numbers] = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    control_names: tuple[str, ...] = eqx.field(static=True)
    # Gives the starting values that `initial_state` lacks.
    _starting: StateFunction | None = eqx.field(static=True)
    # One scenario's shape for each name, which tells an array from a batch of numbers.
    _shapes: tuple[tuple[str, tuple[Shape, ...]], ...] = eqx.field(static=True)
    _quantities: tuple[tuple[str, Quantity], ...] = eqx.field(static=True)
    # For each constraint, from `(t, x, u, p)` to its measures and their sizes.
    _measures: Measures = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Rates,
        running_cost: Rate | None = None,
        terminal_cost: Measure | None = None,
        *,
        initial_state: Mapping[str, Numbers] | StateFunction,
        controls: Mapping[str, tuple[Bound, Bound]],
        horizon: float | None = None,
        intervals: int | None = None,
        times: Numbers | None = None,
        parameters: Mapping[str, Any] | None = None,
        outputs: Rates | None = None,
        quantities: Mapping[str, Quantity] | None = None,
        breaks: Breaks = (),
        jump: Rates | None = None,
        jump_cost: Rate | None = None,
        jump_outputs: Rates | None = None,
    ):
        global _problems_stated
        _problems_stated += 1
        parameters = parameters or {}
        self.parameters = {name: as_parameter(name, v) for name, v in parameters.items()}
        self._starting = initial_state if callable(initial_state) else None
        computed = (
            shapes_given_by(initial_state, self.parameters) if callable(initial_state) else {}
        )
        initial_state = {} if callable(initial_state) else initial_state
        check_names(computed or initial_state, controls, parameters)
        if running_cost is None and terminal_cost is None and jump_cost is None:
            raise InputError("A problem needs a running_cost, a terminal_cost or both.")
        if horizon is None and times is None:
            raise InputError("A problem needs a horizon, or the times of its intervals' edges.")
        self.dynamics, self.outputs = dynamics, outputs or _outputs_of(dynamics)
        self.running_cost, self.terminal_cost = running_cost, terminal_cost
        self.jump, self.jump_cost, self.jump_outputs = jump, jump_cost, jump_outputs
        for name, form in FUNCTIONS.items():
            if getattr(self, name) is not None or name == "dynamics":
                form_of(name, getattr(self, name), form)
        self.breaks = as_breaks(breaks)
        self.state_names, self.control_names = tuple(computed or initial_state), tuple(controls)
        self.initial_state = {name: as_floats(name, v) for name, v in initial_state.items()}
        self.bounds = {name: as_bounds(name, pair) for name, pair in controls.items()}
        self.in_use = {name: np.ones(()) for name in controls}
        self.times = interval_edges(np.linspace(0.0, 1.0, 101), horizon, intervals, times)
        self._internal, self._internal_ranks = {}, ()
        self._quantities, self._measures = tuple((quantities or {}).items()), ()

        shapes = {n: leaf_shapes(v) for n, v in (self.parameters | self.initial_state).items()}
        shapes |= {name: (shape,) for name, shape in computed.items()}
        for name, pair in self.bounds.items():
            shapes[name] = (max(leaf_shapes(pair), key=len, default=()),)
        self._shapes = tuple(shapes.items())
        # Pass everything through the checks that later changes get.
        self.parameters = self.with_parameters(**self.parameters).parameters
        self.initial_state = self.with_initial_state(**self.initial_state).initial_state
        self.bounds = self.with_bounds(**controls).bounds

    @property
    def horizon(self) -> ArrayLike:
        """The final time."""
        return self.times[..., -1][()]

    @property
    def intervals(self) -> int:
        """How many intervals a schedule has."""
        return self.times.shape[-1] - 1

    @property
    def quantities(self) -> dict[str, Quantity]:
        """Descriptions, units and valid ranges, by name."""
        return dict(self._quantities)

    @property
    def scenarios(self) -> int | None:
        """The size of the batch, or `None` for a single scenario."""
        sizes = {len(leaf): name for name, leaf, rank in named_leaves(self) if leaf.ndim > rank}
        if len(sizes) > 1:
            counts = " but ".join(f"{name} has {size}" for size, name in sizes.items())
            raise InputError(
                f"Batch sizes differ: {counts} values. Give each one value, or one a scenario."
            )
        return next(iter(sizes), None)

    def with_parameters(self, /, **values: Any) -> Self:
        """Change parameters. Each is one value, or one a scenario along a first axis."""
        changed, present, shapes_of = {}, self.parameters, dict(self._shapes)
        for name, value in values.items():
            _require(self, "parameter", name, present)
            value, old = as_parameter(name, value), present[name]
            if isinstance(old, Signal):
                if not isinstance(value, Signal):
                    raise InputError(f"{name} varies in time, so it needs a Series or Harmonics.")
                changed[name] = value
                continue
            if type(value) is type(old) is np.ndarray:
                changed[name] = _fitted(self, name, value, shapes_of[name][0])
                continue
            leaves, structure = jax.tree.flatten(value)
            if structure != jax.tree.structure(old):
                raise InputError(f"{name} must have the same structure as the value it replaces.")
            shapes = shapes_of[name]
            changed[name] = structure.unflatten(
                _fitted(self, name, leaf, shape) for leaf, shape in zip(leaves, shapes, strict=True)
            )
        if all(type(v) is np.ndarray and (v.shape,) == shapes_of[n] for n, v in changed.items()):
            return assembled(type(self), **vars(self) | {"parameters": present | changed})
        return _replace(self, parameters=present | changed)  # Checks the sizes of batches.

    def with_initial_state(self, /, **values: Numbers) -> Self:
        """Change starting values. Each is one value, or one a scenario along a first axis."""
        changed = {}
        for name, value in values.items():
            _require(self, "state", name, self.state_names)
            changed[name] = _fitted(self, name, as_floats(name, value), self.shape_of(name))
        return _replace(self, initial_state=self.initial_state | changed)

    def with_bounds(self, /, **bounds: tuple[Bound, Bound]) -> Self:
        """Change controls' `(lower, upper)` bounds. An array gives one bound a scenario."""
        changed = {}
        for name, pair in bounds.items():
            _require(self, "control", name, self.control_names)
            changed[name] = tuple(
                side
                if isinstance(side, TimeBound)
                else _fitted(self, name, side, self.shape_of(name))
                for side in as_bounds(name, pair)
            )
        problem = _replace(self, bounds=self.bounds | changed)
        for name, pair in changed.items():
            fixed = all(isinstance(side, np.ndarray) for side in pair)
            if fixed and np.any(pair[0] > pair[1]):
                raise InputError(f"The lower bound of {name} is above its upper bound.")
        return problem

    def with_strategy(self, controls: Sequence[str] | Sequence[Sequence[str]]) -> Self:
        """Use only the named controls and hold the rest at 0.

        A list of names is one strategy; a list of such lists gives one a scenario.
        """
        controls = [controls] if isinstance(controls, str) else list(controls)
        single = all(isinstance(entry, str) for entry in controls)
        strategies = [controls] if single else [[s] if isinstance(s, str) else s for s in controls]
        for name in {name for strategy in strategies for name in strategy}:
            _require(self, "control", str(name), self.control_names)
        in_use = {
            name: np.array([float(name in strategy) for strategy in strategies])
            for name in self.control_names
        }
        return _replace(
            self, in_use={n: v.reshape(()) for n, v in in_use.items()} if single else in_use
        )

    def with_grid(
        self,
        *,
        horizon: float | None = None,
        intervals: int | None = None,
        times: Numbers | None = None,
    ) -> Self:
        """Change the horizon, the number of equal intervals, or give the intervals' edges.

        What is not named stays: a new horizon alone stretches the present intervals.
        """
        if self.times.ndim > 1 and times is None:
            raise InputError("These scenarios each have their own horizon, so give the times.")
        return on_edges(self, interval_edges(self.times, horizon, intervals, times))

    def with_climate(self, climate: SignalSource, start: Any = None) -> Self:
        """Drive the model by a climate, one scenario a site, with time 0 at the date `start`."""
        days = 0 if is_traced(self.times) else float(np.max(self.times))
        given = climate.signals(start, days)
        # All that such a source can have.
        expected = getattr(climate, "signal_names", tuple(given))
        signals = {name: signal for name, signal in given.items() if name in self.parameters}
        if not signals:
            raise InputError(f"This model has no {' or '.join(expected)} for a climate to drive.")
        if missing := [name for name in expected if name in self.parameters and name not in given]:
            raise InputError(f"The climate has no {missing[0]}. Read a file of it with the others.")
        return self.with_parameters(**signals)

    def shape_of(self, name: str) -> Shape:
        """The shape of a state or control in one scenario at one time."""
        return dict(self._shapes)[name][0]

    def _outline(self) -> tuple[str, printing.Rows]:
        start, end = (printing.brief(self.times[..., edge]) for edge in (0, -1))
        span = f"from {start} to {end} in {self.intervals:,} intervals"
        controls = [
            f"{name} in [{', '.join(map(printing.brief, self.bounds[name]))}]"
            if np.any(self.in_use[name])
            else f"{name} unused"
            for name in self.control_names
        ]
        return f"{printing.heading('Problem', self.scenarios)}, {span}", {
            "states": printing.brief(
                {n: self.initial_state.get(n, self._starting) for n in self.state_names}
            ),
            "controls": ", ".join(controls),
            "parameters": printing.brief(self.parameters) or "none",
        }


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def problems_stated() -> int:
    """How many times this process has called `Problem`. Copies with changes do not count."""
    return _problems_stated


def named_leaves(problem: Problem) -> Iterator[tuple[str, AnyArray, int]]:
    """Each array in flattening order, with its name and its rank in one scenario."""
    shapes = dict(problem._shapes)
    for group in (problem.parameters, problem.initial_state, problem.bounds):
        for name, value in sorted(group.items()):
            own = shapes[name]
            if type(value) is np.ndarray:  # The usual case, and much quicker than a pytree.
                yield name, value, len(own[0])
                continue
            for index, leaf in enumerate(jax.tree.leaves(value)):
                yield name, leaf, len(own[index % len(own)]) if own else 1
    for _, flag in sorted(problem.in_use.items()):
        yield "the strategy", flag, 0
    yield "times", problem.times, 1
    for name, rank in sorted(problem._internal_ranks):
        yield name, problem._internal[name], rank


def internal_values(problem: Problem) -> dict[str, AnyArray]:
    """What transforms have added to a problem, such as a constraint's limits, by name."""
    return problem._internal


def measures_of(problem: Problem) -> Measures:
    """For each constraint, the function from `(t, x, u, p)` to its measures and their sizes."""
    return problem._measures


def starting_function(problem: Problem) -> StateFunction | None:
    """The function from the parameters to the starting values that `initial_state` lacks."""
    return problem._starting


def take(problem: Problem, rows: np.ndarray) -> Problem:
    """The scenarios at `rows`. What all scenarios share stays shared."""
    leaves = [leaf[rows] if leaf.ndim > rank else leaf for _, leaf, rank in named_leaves(problem)]
    return jax.tree.structure(problem).unflatten(leaves)


def on_edges(problem: AnyProblem, times: AnyArray) -> AnyProblem:
    """The problem with these edges of its intervals: one row, or one for each scenario."""
    new = _replace(problem, times=times)
    return derived(new, internal={END: (new.horizon, 0)}) if END in new._internal else new


def with_values(problem: Problem, values: Mapping[str, Numbers]) -> Problem:
    """The problem with these parameters and starting states."""
    states = {name: v for name, v in values.items() if name in problem.state_names}
    others = {name: v for name, v in values.items() if name not in states}
    return problem.with_parameters(**others).with_initial_state(**states)


def derived(
    problem: AnyProblem,
    states: Mapping[str, tuple[Numbers, Shape]] | None = None,
    parameters: Mapping[str, tuple[Numbers | Signal, Shape]] | None = None,
    internal: Mapping[str, tuple[Numbers, int]] | None = None,
    controls: Mapping[str, tuple[Bound, Bound]] | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    measures: Measures | None = None,
    **fields: Any,
) -> AnyProblem:
    """`problem` with other functions in its `fields`, and with more values.

    A state or parameter comes with its shape in one scenario, and an internal value with its rank.
    A control is one number, and comes with its bounds. `measures` replace the problem's own.
    """
    states, parameters, internal = states or {}, parameters or {}, internal or {}
    bounds = {name: as_bounds(name, pair) for name, pair in (controls or {}).items()}
    ranks = dict(problem._internal_ranks) | {name: rank for name, (_, rank) in internal.items()}
    values = lambda added: {name: as_parameter(name, v) for name, (v, _) in added.items()}
    shapes = dict.fromkeys(bounds, ((),)) | {
        name: () if isinstance(value, Signal) else (shape,)
        for name, (value, shape) in {**states, **parameters}.items()
    }
    grown = {
        "parameters": problem.parameters | values(parameters),
        "initial_state": problem.initial_state | values(states),
        "state_names": tuple(dict.fromkeys((*problem.state_names, *states))),
        "bounds": problem.bounds | bounds,
        "in_use": problem.in_use | {name: np.ones(()) for name in bounds},
        "control_names": (*problem.control_names, *bounds),
        "_shapes": tuple((dict(problem._shapes) | shapes).items()),
        "_internal": problem._internal | values(internal),
        "_internal_ranks": tuple(ranks.items()),
        "_quantities": (*problem._quantities, *(quantities or {}).items()),
        "_measures": problem._measures if measures is None else measures,
    }
    return _replace(problem, **grown | fields)


def _require(problem: Problem, kind: str, name: str, known: Collection[str]) -> None:
    if name in known:
        return
    homes = {"with_initial_state": problem.state_names, "with_bounds": problem.control_names}
    homes |= {"with_parameters": problem.parameters, "with_grid": ("horizon", "intervals")}
    for method, names in homes.items():
        if name in names:
            raise InputError(f"{name!r} is not a {kind}; change it with {method}.")
    require_known(kind, name, known)


def _fitted(problem: Problem, name: str, value: AnyArray, shape: Shape) -> AnyArray:
    """Check a value's range, and that it has one scenario's shape or a batch of them."""
    if value.ndim == 0 and shape:
        value = namespace(value).broadcast_to(value, shape)
    if shape not in (value.shape, value.shape[1:]) or value.size == 0:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise InputError(
            f"{name} must be {wanted}, or one a scenario along a first axis; "
            f"it has shape {value.shape}."
        )
    if (quantity := problem.quantities.get(name)) and not is_traced(value):
        quantity.check(name, value)
    return value


def _replace(original: AnyProblem, **fields: Any) -> AnyProblem:
    problem = assembled(type(original), **vars(original) | fields)
    _ = problem.scenarios  # Raises if the batch sizes now differ.
    return problem


def _outputs_of(dynamics: Rates) -> Any:
    outputs = getattr(dynamics, "outputs", None)
    return outputs if callable(outputs) else None
