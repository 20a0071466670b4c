"""The statement of an optimal control problem, for one scenario or a batch.

A *transform* restates a problem as a larger one, as to carry a constraint. The arrays that it adds
beside the user's parameters are *internal values*. A *signal* is a parameter that varies in time.
An array's *rank* is its number of axes in one scenario; in a batch it may have one more, first.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from malariajax.control.problem import checks, parts, printing
from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced
from malariajax.control.problem.grid import interval_edges
from malariajax.control.problem.modules import QuickModule, assembled
from malariajax.control.problem.named import Measure, Named, Rate, Rates
from malariajax.control.problem.parts import Bound, Breaks, Shape, StateFunction, TimeBound
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.signatures import FUNCTIONS, form_of
from malariajax.control.problem.sources import SignalSource, signals_for
from malariajax.errors import InputError

Measures = tuple[Callable[..., tuple[ArrayLike, ...]], ...]
"""For each constraint, a function from `(t, x, u, p)` to its measures and their sizes.

A *measure* is one number that the constraint limits. The sizes set the scale of its tolerance.
"""

END = "end"
"""The name of an optional internal value, which is kept equal to the horizon.

A discounted terminal cost reads it, since that function is not given the time.
"""

_DEFAULT_INTERVALS = 100  # For a problem that gives only its horizon.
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
            No integration step crosses one. Discontinuities and corners written with `where`,
            `floor`, `maximum` and the like are found without this.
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
    # For each control, 1 if the strategy uses it and 0 if it is held at 0.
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
        self.parameters = {name: parts.as_parameter(name, v) for name, v in parameters.items()}
        self._starting = None
        computed_shapes = {}
        if callable(initial_state):
            self._starting = initial_state
            computed_shapes = parts.shapes_given_by(initial_state, self.parameters)
            initial_state = {}
        states = computed_shapes or initial_state
        checks.check_names(states, controls, parameters)
        if running_cost is None and terminal_cost is None and jump_cost is None:
            raise InputError("A problem needs a running_cost, a terminal_cost or both.")
        if horizon is None and times is None:
            raise InputError("A problem needs a horizon, or the times of its intervals' edges.")

        self.dynamics = dynamics
        self.outputs = outputs or parts.default_outputs(dynamics)
        self.running_cost = running_cost
        self.terminal_cost = terminal_cost
        self.jump = jump
        self.jump_cost = jump_cost
        self.jump_outputs = jump_outputs
        # Raise unless each function takes the arguments of its form, such as `(t, x, u, p)`.
        for name, form in FUNCTIONS.items():
            function = getattr(self, name)
            if function is not None or name == "dynamics":
                form_of(name, function, form)
        self.breaks = parts.as_breaks(breaks)

        self.state_names = tuple(states)
        self.control_names = tuple(controls)
        self.initial_state = {name: as_floats(name, v) for name, v in initial_state.items()}
        self.bounds = {name: parts.as_bounds(name, pair) for name, pair in controls.items()}
        self.in_use = {name: np.ones(()) for name in controls}
        default_edges = np.linspace(0.0, 1.0, _DEFAULT_INTERVALS + 1)
        self.times = interval_edges(default_edges, horizon, intervals, times)
        self._internal = {}
        self._internal_ranks = ()
        self._quantities = tuple((quantities or {}).items())
        self._measures = ()
        values = self.parameters | self.initial_state
        self._shapes = tuple(parts.shapes_by_name(values, computed_shapes, self.bounds).items())

        # Pass everything through the checks that later changes get.
        self.parameters = self.with_parameters(**self.parameters).parameters
        self.initial_state = self.with_initial_state(**self.initial_state).initial_state
        self.bounds = self.with_bounds(**controls).bounds

    @property
    def horizon(self) -> ArrayLike:
        """The final time."""
        return self.times[..., -1][()]  # `[()]` makes a scalar of an array without axes.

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
        return checks.batch_size(named_leaves(self))

    def with_parameters(self, /, **values: Any) -> Self:
        """A copy with other parameters. Each is one value, or one a scenario along a first axis."""
        parameters = dict(self.parameters)
        shapes = dict(self._shapes)
        quantities = dict(self._quantities) if values else {}
        may_be_batch = False
        for name, value in values.items():
            if name not in parameters:
                self._refuse("parameter", name)
            old = parameters[name]
            new = parts.as_parameter(name, value)
            quantity = quantities.get(name)
            if type(new) is type(old) is np.ndarray:  # The usual case, and quicker than a pytree.
                (shape,) = shapes[name]
                new = checks.checked_array(name, new, shape, quantity)
                may_be_batch |= new.shape != shape
            else:
                new = checks.checked_pytree(name, new, old, shapes[name], quantity)
                may_be_batch = True
            parameters[name] = new
        if may_be_batch:
            return _replace(self, parameters=parameters)
        # Values for one scenario fit any batch, so the slow check of batch sizes is left out.
        return assembled(type(self), **vars(self) | {"parameters": parameters})

    def with_initial_state(self, /, **values: Numbers) -> Self:
        """A copy with other starting values: each one value, or one a scenario on a first axis."""
        initial_state = dict(self.initial_state)
        for name, value in values.items():
            if name not in self.state_names:
                self._refuse("state", name)
            initial_state[name] = checks.checked_array(
                name, as_floats(name, value), self.shape_of(name), self.quantities.get(name)
            )
        return _replace(self, initial_state=initial_state)

    def with_bounds(self, /, **bounds: tuple[Bound, Bound]) -> Self:
        """A copy with other `(lower, upper)` bounds. An array gives one bound a scenario."""
        changed = {}
        for name, pair in bounds.items():
            if name not in self.control_names:
                self._refuse("control", name)
            shape = self.shape_of(name)
            quantity = self.quantities.get(name)
            sides = parts.as_bounds(name, pair)
            changed[name] = tuple(checks.checked_bound(name, s, shape, quantity) for s in sides)
        # The batch sizes are checked first, since the two sides can be compared only if they agree.
        problem = _replace(self, bounds=self.bounds | changed)
        for name, (lower, upper) in changed.items():
            checks.check_order_of_bounds(name, lower, upper)
        return problem

    def with_strategy(self, controls: Sequence[str] | Sequence[Sequence[str]]) -> Self:
        """A copy that uses only the named controls, and holds the rest at 0.

        A list of names is one strategy; a list of such lists gives one a scenario.
        """
        strategies, is_batch = parts.as_strategies(controls)
        for name in map(str, set().union(*strategies)):
            if name not in self.control_names:
                self._refuse("control", name)
        in_use = {}
        for name in self.control_names:
            flags = np.array([float(name in strategy) for strategy in strategies])
            in_use[name] = flags if is_batch else flags.reshape(())
        return _replace(self, in_use=in_use)

    def with_grid(
        self,
        *,
        horizon: float | None = None,
        intervals: int | None = None,
        times: Numbers | None = None,
    ) -> Self:
        """A copy with another horizon, number of equal intervals, or edges of the intervals.

        What is not named stays: a new horizon alone stretches the present intervals.
        """
        if self.times.ndim > 1 and times is None:
            raise InputError("These scenarios each have their own horizon, so give the times.")
        return on_edges(self, interval_edges(self.times, horizon, intervals, times))

    def with_climate(self, climate: SignalSource, start: Any = None) -> Self:
        """A copy driven by a climate, one scenario a site, with time 0 at the date `start`."""
        days = 0 if is_traced(self.times) else float(np.max(self.times))
        return self.with_parameters(**signals_for(self.parameters, climate, start, days))

    def shape_of(self, name: str) -> Shape:
        """The shape of a state, control or parameter in one scenario at one time."""
        return dict(self._shapes)[name][0]

    def _refuse(self, kind: str, name: str) -> None:
        """Raise because no `kind`, such as "state", is called `name`."""
        checks.refuse_name(kind, name, self.state_names, self.control_names, self.parameters)

    def _outline(self) -> tuple[str, printing.Rows]:
        """The title and the rows of text with which the problem prints."""
        start = printing.brief(self.times[..., 0])
        end = printing.brief(self.times[..., -1])
        heading = printing.heading("Problem", self.scenarios)
        title = f"{heading}, from {start} to {end} in {self.intervals:,} intervals"
        # A starting value that is computed from the parameters prints as its function's type.
        starts = {name: self.initial_state.get(name, self._starting) for name in self.state_names}
        controls = []
        for name in self.control_names:
            lower, upper = map(printing.brief, self.bounds[name])
            is_used = np.any(self.in_use[name])
            controls.append(f"{name} in [{lower}, {upper}]" if is_used else f"{name} unused")
        return title, {
            "states": printing.brief(starts),
            "controls": ", ".join(controls),
            "parameters": printing.brief(self.parameters) or "none",
        }


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def problems_stated() -> int:
    """How many times this process has called `Problem`. Copies with changes do not count.

    A user's functions are traced again whenever this has grown, in case what they read has changed.
    """
    return _problems_stated


def named_leaves(problem: Problem) -> Iterator[tuple[str, AnyArray, int]]:
    """`(name, array, rank in one scenario)` for each array, in the order of `jax.tree.leaves`."""
    shapes_by_name = dict(problem._shapes)
    for group in (problem.parameters, problem.initial_state, problem.bounds):
        for name, value in sorted(group.items()):
            shapes = shapes_by_name[name]
            if type(value) is np.ndarray:  # The usual case, and much quicker than a pytree.
                yield name, value, len(shapes[0])
            elif not shapes:  # A signal, whose arrays are vectors.
                for leaf in jax.tree.leaves(value):
                    yield name, leaf, 1
            else:  # A pytree has a shape for each leaf, but two bounds share one.
                for index, leaf in enumerate(jax.tree.leaves(value)):
                    yield name, leaf, len(shapes[index % len(shapes)])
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
    """The problem with only the scenarios at `rows`. What all scenarios share stays shared."""
    leaves = []
    for _, leaf, rank in named_leaves(problem):
        is_batched = leaf.ndim > rank
        leaves.append(leaf[rows] if is_batched else leaf)
    return jax.tree.structure(problem).unflatten(leaves)


def on_edges(problem: AnyProblem, times: AnyArray) -> AnyProblem:
    """The problem with these edges of its intervals: one row, or one for each scenario."""
    problem = _replace(problem, times=times)
    if END in problem._internal:
        return derived(problem, internal={END: (problem.horizon, 0)})  # Its rank is 0.
    return problem


def with_values(problem: Problem, values: Mapping[str, Numbers]) -> Problem:
    """The problem with these values, each of which names a parameter or a state's start."""
    states = {name: v for name, v in values.items() if name in problem.state_names}
    parameters = {name: v for name, v in values.items() if name not in states}
    return problem.with_parameters(**parameters).with_initial_state(**states)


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
    """A copy of `problem` with more parts, for transforms. Only batch sizes are checked.

    Args:
        problem: What to add to.
        states: Each new state's starting value, and its shape in one scenario.
        parameters: Each new parameter's value, and its shape in one scenario.
        internal: Each new internal value, and its rank in one scenario.
        controls: Each new control's bounds. Such a control is one number.
        quantities: Descriptions of the new names.
        measures: The constraints' measures, in place of the problem's own.
        fields: Whole fields to replace, such as `running_cost`.
    """
    states = states or {}
    parameters = parameters or {}
    internal = internal or {}
    bounds = {name: parts.as_bounds(name, pair) for name, pair in (controls or {}).items()}

    shapes = dict(problem._shapes)
    for name in bounds:
        shapes[name] = ((),)
    for name, (value, shape) in {**states, **parameters}.items():
        shapes[name] = () if isinstance(value, Signal) else (shape,)
    ranks = dict(problem._internal_ranks)
    for name, (_, rank) in internal.items():
        ranks[name] = rank

    def values_of(added: Mapping[str, tuple[Any, Any]]) -> dict[str, PyTree]:
        return {name: parts.as_parameter(name, value) for name, (value, _) in added.items()}

    extended = {
        "parameters": problem.parameters | values_of(parameters),
        "initial_state": problem.initial_state | values_of(states),
        "state_names": tuple(dict.fromkeys((*problem.state_names, *states))),
        "bounds": problem.bounds | bounds,
        "in_use": problem.in_use | {name: np.ones(()) for name in bounds},
        "control_names": (*problem.control_names, *bounds),
        "_shapes": tuple(shapes.items()),
        "_internal": problem._internal | values_of(internal),
        "_internal_ranks": tuple(ranks.items()),
        "_quantities": (*problem._quantities, *(quantities or {}).items()),
        "_measures": problem._measures if measures is None else measures,
    }
    return _replace(problem, **extended | fields)


def _replace(original: AnyProblem, **fields: Any) -> AnyProblem:
    """A copy with these fields replaced. Raises if its batch sizes differ."""
    problem = assembled(type(original), **vars(original) | fields)
    checks.batch_size(named_leaves(problem))
    return problem
