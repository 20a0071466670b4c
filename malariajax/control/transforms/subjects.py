"""A constraint's *subject*, the quantity that it limits, as a function of `(t, x, u, p)`.

A subject is a state, a control, an output or a function of the user's. An *output* is an amount
that the problem totals over time, such as spend. A *jump* is a change of the states at an
interval's start, such as a round of nets, and the *flow* is the ODE between jumps. A problem's
`outputs` give the rates in the flow, and its `jump_outputs` what a jump adds at once.

The functions here are objects that compare by value, so equal problems share compiled programs.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.named import Amount, Measure, Named, Rate, Rates, Scalar
from malariajax.control.problem.parts import Shape
from malariajax.control.problem.signatures import MEASURE, RATE, form_of
from malariajax.control.problem.statement import Problem, derived
from malariajax.control.system import tracing
from malariajax.control.system.equations import System
from malariajax.control.system.layout import entries_of
from malariajax.control.system.separation import separate
from malariajax.control.transforms.limits import Subject
from malariajax.errors import InputError, require_known


class Resolved(NamedTuple):
    """A subject as a function of `(t, x, u, p)`, with the shape of that function's values."""

    function: Rate
    shape: Shape


def resolve(problem: Problem, subject: Subject) -> Resolved:
    """The function for a subject that the user gave by name or in either form of function."""
    if isinstance(subject, str):
        return _resolve_name(problem, subject)
    function: Any = subject
    # `MEASURE` is the form `(x, p)`, and `RATE` the form `(t, x, u, p)`.
    if form_of("", subject, MEASURE, RATE) == MEASURE:
        function = _FunctionOfStates(function)
    (shape,) = _traced_as_output(problem, function).outputs.shapes
    return Resolved(function, shape)


def reads_controls(problem: Problem, subject: Subject) -> bool:
    """Whether the subject depends on any control directly, and not just through the states."""
    function = resolve(problem, subject).function
    trace = _traced_as_output(problem, function).trace
    # In the jaxpr, see whether the subject's value is computed from the controls, `trace.u`.
    subject_variables = tracing.variables(trace.results["outputs"].values())
    computed_from_controls = tracing.dependants(trace.jaxpr, trace.u)
    return not computed_from_controls.isdisjoint(subject_variables)


def jump_amount_of(problem: Problem, subject: Subject) -> Rate | None:
    """The function for what a jump adds to the subject's integral.

    It is `None` unless the subject is an output and the problem has `jump_outputs`.
    """
    function = resolve(problem, subject).function
    if isinstance(function, _LookUp) and function.outputs and problem.jump_outputs:
        return _LookUp(function.name, function.entry, problem.jump_outputs)
    return None


def comes_in_jumps(problem: Problem, subject: Subject) -> bool:
    """Whether the subject is an output that the problem's `jump_outputs` name."""
    amount = jump_amount_of(problem, subject)
    if not isinstance(amount, _LookUp):
        return False
    # `amount` exists even if the jumps add only to other outputs. A copy of the problem without the
    # flow's outputs shows which ones they name.
    with_jump_outputs_only = derived(problem, outputs=None)
    return amount.name in output_shapes(with_jump_outputs_only)


def output_shapes(problem: Problem) -> dict[str, Shape]:
    """The shape of each output, whether of the flow or of the jump. Tracing finds them."""
    layout = _system_of(problem).outputs
    return dict(zip(layout.names, layout.shapes, strict=True))


def _resolve_name(problem: Problem, subject: str) -> Resolved:
    """The function for a state, a control or an output, or for one entry of it, like `I[0]`."""
    name, _, index = subject.rstrip("]").partition("[")
    states_and_controls = (*problem.state_names, *problem.control_names)
    shapes = {each: problem.shape_of(each) for each in states_and_controls}
    outputs = None
    if name not in shapes:
        shapes |= output_shapes(problem)
        outputs = problem.outputs or _no_outputs  # The jump may have the only outputs.
    # Raise unless the subject is one of these names, or the label of one of their entries.
    require_known("state", subject, {**shapes, **entries_of(shapes)})
    entry = tuple(map(int, index.split(","))) if index else ()
    return Resolved(_LookUp(name, entry, outputs), shape=shapes[name][len(entry) :])


def _traced_as_output(problem: Problem, function: Rate) -> System:
    """The problem's equations with `function` as their only output, so that it can be examined."""
    probe = derived(problem, outputs=_AsOutput(function), jump_outputs=None)
    return _system_of(probe)


def _system_of(problem: Problem) -> System:
    """The problem's traced equations: its functions as one jaxpr, without its numbers."""
    system, _ = separate(problem, problem.scenarios or 1)
    return system


class MeasureValues(NamedTuple):
    """One constraint at one time. The two sizes set the scale of its tolerance.

    A *measure* is one number that it limits, so a subject that is an array has one for each entry.
    """

    measures: Float[Array, " measures"]
    subject_size: Float[Array, " measures"]
    moving_limit_size: Float[Array, " measures"]


@dataclass(frozen=True)
class MeasureFunction:
    """A constraint's left-hand side, `sign (subject - moving_limit)`, as a flat vector.

    A limit that is given as numbers is not subtracted here. The augmented Lagrangian's penalty
    compares the measures with it.
    """

    subject: Rate
    sign: int = 1
    """-1 turns a floor into a ceiling."""
    moving_limit: Callable[..., Any] | str | None = None
    """A limit that varies in time: a function of `(t, p)`, or the name of a parameter that is
    called with `t`."""

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> MeasureValues:
        """The measures, and the absolute values of the subject and of the moving limit."""
        value = jnp.asarray(self.subject(t, x, u, p), working_dtype())
        limit = self._moving_limit_at(t, p)
        if jnp.shape(limit) not in ((), value.shape):
            raise InputError(
                f"A limit that moves must be one number, or have the shape {value.shape} of what "
                f"it limits; it has shape {jnp.shape(limit)}."
            )
        limit = jnp.broadcast_to(jnp.asarray(limit, value.dtype), value.shape)
        # Measures are interpolated between steps, which infinity would turn into NaN. Its stand-in
        # is the fourth root of the largest float, which can be squared without overflow.
        huge = float(jnp.finfo(value.dtype).max) ** 0.25
        limit = jnp.where(jnp.isinf(limit), jnp.sign(limit) * huge, limit)
        return MeasureValues(
            measures=self.sign * (value - limit).ravel(),
            subject_size=jnp.abs(value).ravel(),
            moving_limit_size=jnp.abs(limit).ravel(),
        )

    def _moving_limit_at(self, t: Scalar, p: Named) -> Amount:
        """The moving limit's value at time `t`, or 0 if there is none."""
        if self.moving_limit is None:
            return 0
        if isinstance(self.moving_limit, str):
            signal = p[self.moving_limit]
            return signal(t)
        return self.moving_limit(t, p)


def _no_outputs(*_: object) -> dict[str, Amount]:
    return {}


@dataclass(frozen=True)
class _LookUp:
    """The value of the state, control or output with this name."""

    name: str
    entry: tuple[int, ...]
    """The index of one entry of an array, or empty for all of it."""
    outputs: Rates | None
    """The function that gives the output, or `None` if the name is a state's or a control's."""

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        group: Mapping[str, Amount]
        if self.outputs:
            group = self.outputs(t, x, u, p)
        elif self.name in x:
            group = x
        else:
            group = u
        # An output of the jump may be missing from those of the flow, and the reverse.
        if self.name not in group:
            return jnp.asarray(0.0)
        value = jnp.asarray(group[self.name])
        # One number may stand for every entry of an output that is an array.
        return value[self.entry] if self.entry and value.ndim else value


@dataclass(frozen=True)
class _FunctionOfStates:
    """A function of `(x, p)`, made to take `(t, x, u, p)`."""

    function: Measure

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        return self.function(x, p)


@dataclass(frozen=True)
class _AsOutput:
    """A function in the form of a problem's `outputs`. Error messages show the output's name."""

    function: Rate

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        return {"What a constraint limits": jnp.asarray(self.function(t, x, u, p))}
