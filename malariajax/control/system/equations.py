"""A problem's equations, traced once into the pieces that the integrators need."""

import functools
import hashlib
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.named import Scalar
from malariajax.control.problem.parts import Shape, TimeBound
from malariajax.control.problem.signal import Series, Signal
from malariajax.control.problem.statement import (
    Problem,
    internal_values,
)
from malariajax.control.system import clock, form, kinks, tracing
from malariajax.control.system.calling import call_everything
from malariajax.control.system.inputs import Controls, Forcing, Inputs, Parameters, States
from malariajax.control.system.layout import Layout, Parts
from malariajax.control.system.thresholds import Branching, Thresholds
from malariajax.control.system.tracing import Trace
from malariajax.native.fingerprint import fingerprint
from malariajax.native.marks import unrolled

# Beyond this many states and controls, matrices written out entry by entry compile too slowly.
_MOST_ENTRY_BY_ENTRY = 12
# A solution's derivative takes the equations' second derivative, and a marginal cost's the third.
_HIGHEST_DERIVATIVE = 3
# Over the horizon.
_SAMPLES_OF_A_BOUND = 2048

Function = TypeVar("Function", bound=Callable[..., Any])


class System:
    """The equations of one scenario. Hashed by identity, as the key of compiled programs.

    Whatever depends on time but not on states or controls, such as climate-driven rates or
    discounting, is split off as the *forcing*, so that integrators compute it once for each time.
    """

    def __init__(self, problem: Problem, policy: tuple[PyTree, PyTree]):
        """Trace a problem, and a policy split into weights and the rest, given only shapes."""
        self.states = _layout(problem, problem.state_names)
        self.controls = _layout(problem, problem.control_names)
        scalar = jax.ShapeDtypeStruct((), working_dtype())
        x, u = (
            tuple(jax.ShapeDtypeStruct(shape, scalar.dtype) for shape in layout.shapes)
            for layout in (self.states, self.controls)
        )
        arguments = (
            scalar,
            x,
            u,
            Parameters(problem.parameters, internal_values(problem), policy[0]),
        )
        everything = functools.partial(call_everything, problem, policy[1])
        trace, self.captured = Trace.of(everything, arguments)
        self.is_smoothed = kinks.BAND in internal_values(problem)
        self.trace = trace = kinks.smoothed(trace) if self.is_smoothed else trace
        self._results = results = trace.results
        outputs = {n: tracing.type_of(v).shape for n, v in results["outputs"].items()}
        self.outputs = Layout(tuple(outputs), tuple(outputs.values()))
        self._forcing = trace.forcing([results[key] for key in ("derivatives", "cost", "outputs")])

        # An integrator calls each of these many times, and `jit` traces and differentiates it once.
        self.forcing, self.rates = _traced_once(self._forcing_at), _traced_once(self._rates)
        self.reported_rates = _traced_once(self._reported_rates)
        self.fastest_rate = _traced_once(self._fastest_rate)
        self.bounds_of_each = jax.jit(jax.vmap(self.bounds))
        self.initial_state_of_each = jax.jit(jax.vmap(self.initial_state))

    @property
    def autonomous(self) -> bool:
        """Whether no rate depends on the time."""
        return not self._forcing

    def stored_hash(self) -> str:
        """The hash of the equations that a store keeps, to check that a resumed run is the same."""
        jaxpr = self.trace.closed.jaxpr
        found = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(jaxpr)).encode())
        for value in (*self.trace.constants.values(), *tracing.inner_constants(jaxpr)):
            found.update(np.asarray(value).tobytes())
        return found.hexdigest()

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of all that can shape a compiled kernel, hand-written derivatives included."""
        layouts = (self.states, self.controls, self.outputs, jax.tree.structure(self._results))
        return f"{fingerprint(self.trace.closed, _HIGHEST_DERIVATIVE)} {layouts}"

    @functools.cached_property
    def clock(self) -> clock.Clock | None:
        """How the equations depend on time, unless their form shows that nothing can be missed."""
        return None if clock.is_predictable(self.trace) else clock.Clock(self.trace.flattened)

    @functools.cached_property
    def thresholds(self) -> Thresholds:
        """Where the rates switch on the states that the controls move."""
        return Thresholds(self.trace)

    @functools.cached_property
    def branching(self) -> Branching:
        """The same for a simulation's derivatives, which any state or a policy can bear on."""
        return Branching(self.trace)

    @functools.cached_property
    def kink_count(self) -> int:
        """How many kinks the states and controls meet."""
        return kinks.count(self.trace)

    @functools.cached_property
    def cost_curves_in_every_control(self) -> bool:
        """Whether the form of the running cost gives each control a second derivative."""
        return form.cost_curves_in_every_control(self.trace)

    @functools.cached_property
    def controls_without_slope(self) -> tuple[str, ...]:
        """Those that change the dynamics or a cost only in steps, as through `round`."""
        flags = form.acts_without_slope(self.trace)
        return tuple(name for name, flag in zip(self.controls.names, flags, strict=True) if flag)

    @property
    def forcing_types(self) -> PyTree:
        """The shape and type of each part of the forcing."""
        return tuple(map(tracing.type_of, self._forcing))

    def entry_by_entry(self, function: Function) -> Function:
        """`function` of this system's matrices, compiled entry by entry if they are small."""
        is_small = self.states.size + self.controls.size <= _MOST_ENTRY_BY_ENTRY
        return cast("Function", unrolled(function)) if is_small else function

    def named_rates(
        self, forcing: Forcing, x: Parts, u: Parts, p: Parameters
    ) -> tuple[Parts, Scalar]:
        """Each state's derivative, and the running cost."""
        return self._moving((self._results["derivatives"], self._results["cost"]), forcing, x, u, p)

    def all_rates(
        self, forcing: Forcing, x: Parts, u: Parts, p: Parameters
    ) -> tuple[Parts, Scalar, Parts]:
        """Those and the outputs' rates, with what they share computed once."""
        results = self._results
        wanted = (results["derivatives"], results["cost"], tuple(results["outputs"].values()))
        return self._moving(wanted, forcing, x, u, p)

    def output_rates(self, forcing: Forcing, x: Parts, u: Parts, p: Parameters) -> Parts:
        """The rates of the problem's `outputs`."""
        return self._moving(tuple(self._results["outputs"].values()), forcing, x, u, p)

    def _forcing_at(self, t: Scalar, p: Parameters) -> Forcing:
        return tuple(self.trace.evaluate(self._forcing, p, t))

    def _rates(
        self, forcing: Forcing, x: States, u: Controls, p: Parameters
    ) -> tuple[States, Scalar]:
        slopes, cost = self.named_rates(forcing, self.states.split(x), self.controls.split(u), p)
        return self.states.join(slopes), cost

    def _reported_rates(
        self, forcing: Forcing, x: States, u: Controls, p: Parameters
    ) -> tuple[Float[Array, " outputs"], Controls]:
        """The rates of the outputs, and the running cost's derivative in the controls."""
        parts, split = self.states.split(x), self.controls.split
        outputs = self.output_rates(forcing, parts, split(u), p)
        cost = lambda u: self._moving(self._results["cost"], forcing, parts, split(u), p)
        return self.outputs.join(outputs) if outputs else x[:0], jax.grad(cost)(u)

    def _fastest_rate(self, forcing: Forcing, x: States, u: Controls, p: Parameters) -> Scalar:
        parts, levels = self.states.split(x), self.controls.split(u)
        slope = lambda index, x: self._moving(
            self._results["derivatives"][index], forcing, x, levels, p
        )
        return largest_diagonal(slope, parts)

    @property
    def has_policy(self) -> bool:
        """Whether a feedback policy chooses the controls."""
        return self._results["policy"] is not None

    def policy(self, t: Array, x: Parts, p: Parameters) -> Parts | None:
        """The controls that the feedback policy chooses, if there is one."""
        return self.trace.evaluate(self._results["policy"], p, t, x)

    def terminal_cost(self, x: States, p: Parameters) -> Scalar:
        """The cost on the final state."""
        return self.trace.evaluate(self._results["terminal"], p, x=self.states.split(x))

    @property
    def jumps(self) -> bool:
        """Whether anything happens at once at the start of each interval."""
        return self._results["jump"] is not None

    def jump(self, t: Scalar, x: States, u: Controls, p: Parameters) -> tuple[States, Scalar]:
        """The states after the jump, and its cost."""
        after, cost = self._at(("jump", "jump_cost"), t, x, u, p)
        return self.states.join(after), cost

    def jump_reports(
        self, t: Scalar, x: States, u: Controls, p: Parameters
    ) -> tuple[Float[Array, " outputs"], Controls]:
        """What the jump adds to the outputs, and its cost's derivative in the controls."""
        (added,) = self._at(("jump_outputs",), t, x, u, p)
        outputs = self.outputs.gather(added, 0) if added else x[:0]
        return outputs, jax.grad(lambda u: self.jump(t, x, u, p)[1])(u)

    @property
    def constrained(self) -> bool:
        """Whether the problem has limits, and so the tables of `penalty`."""
        return bool(self._results["measures"])

    def measures(
        self, t: Scalar, x: States, u: Controls, p: Parameters
    ) -> list[Float[Array, " measures"]]:
        """The constraints' measures, the sizes of what they limit, and those of moving limits."""
        by_constraint = self._at(("measures",), t, x, u, p)[0]
        return [jnp.concatenate(each) for each in zip(*by_constraint, strict=True)]

    def kink_sides(self, t: Scalar, x: States, u: Controls, p: Parameters) -> kinks.Sides:
        """In softened equations, how far this point is from each kink."""
        return self._at(("kinks",), t, x, u, p)[0]

    def bounds(self, inputs: Inputs) -> tuple[Array, Array]:
        """The lower and upper bounds, of shape (intervals, controls), or one row if none varies.

        A bound that varies in time counts at its tightest over samples of the interval. The ends
        are taken just inside, so that a jump on an edge binds one side only.
        """
        times, sides = inputs.times, [side for pair in inputs.bounds.values() for side in pair]
        rows = len(times) - 1 if any(isinstance(side, TimeBound) for side in sides) else 1
        count = 2 * math.ceil(_SAMPLES_OF_A_BOUND / rows / 2) + 1
        shares = np.linspace(1e-3, 1 - 1e-3, count, dtype=times.dtype)

        def side(name: str, shape: Shape, index: int) -> Array:
            bound = inputs.bounds[name][index]
            if isinstance(bound, TimeBound):
                wanted = self._results["bounds"][name][index]
                at = lambda t: self.trace.evaluate(wanted, inputs.parameters, t)
                tightest = jnp.min if index else jnp.max
                over = lambda span: tightest(jax.vmap(at)(span[0] + span[1] * shares), axis=0)
                bound = lax.map(over, (times[:-1], jnp.diff(times)))
            bound = jnp.broadcast_to(bound, (rows, *shape))
            return jnp.where(inputs.in_use[name] > 0, bound, 0)

        lower, upper = (
            self.controls.join([side(n, s, index) for n, s in zip(*self.controls, strict=True)], 1)
            for index in (0, 1)
        )
        return lower, upper

    def initial_state(self, inputs: Inputs) -> Float[Array, " states"]:
        """The starting values as one vector."""
        computed = self.trace.evaluate(self._results["start"], inputs.parameters)
        return self.states.gather(inputs.initial_state | computed, 0)

    def longest_step(self, inputs: Inputs) -> Float[Array, ""]:
        """The longest step that skips none of the data in a signal."""
        signals = [v for v in inputs.parameters.named.values() if isinstance(v, Signal)]
        return jnp.array([math.inf, *(signal.spacing() for signal in signals)]).min()

    def next_corners(self, inputs: Inputs) -> Float[Array, " intervals"] | None:
        """The first corner of any series after each interval's start, if there is a series."""
        series = [v for v in inputs.parameters.named.values() if isinstance(v, Series)]
        starts = lax.stop_gradient(inputs.times[:-1])
        corners = [lax.stop_gradient(jax.vmap(each.next_corner)(starts)) for each in series]
        return functools.reduce(jnp.minimum, corners) if corners else None

    def _moving(self, wanted: PyTree, forcing: Parts, x: Parts, u: Parts, p: Parameters) -> PyTree:
        known = dict(zip(self._forcing, forcing, strict=True))
        return self.trace.evaluate(wanted, p, None, x, u, known)

    def _at(self, keys: tuple[str, ...], t: Scalar, x: States, u: Controls, p: Parameters) -> list:
        wanted = [self._results[key] for key in keys]
        return self.trace.evaluate(wanted, p, t, self.states.split(x), self.controls.split(u))


def _traced_once(function: Function) -> Function:
    return cast("Function", jax.jit(function))


def largest_diagonal(slope: Callable[[int, Parts], Array], x: Parts) -> Scalar:
    """The Jacobian's largest diagonal entry: a guide to stiffness that ignores units.

    `slope(index, x)` is the derivative of one state. An array state is probed in one go, with
    alternating signs so that exchange between its entries counts rather than cancels.
    """
    fastest = jnp.zeros(())
    for index, part in enumerate(x):
        own = lambda part, index=index: slope(index, (*x[:index], part, *x[index + 1 :]))
        signs = (1 - 2 * (np.indices(part.shape).sum(axis=0) % 2)).astype(part.dtype)
        rate = jnp.abs(jax.jvp(own, (part,), (signs,))[1]).max()
        fastest = jnp.where(fastest > rate, fastest, rate)
    return fastest


def _layout(problem: Problem, names: tuple[str, ...]) -> Layout:
    return Layout(names, tuple(map(problem.shape_of, names)))
