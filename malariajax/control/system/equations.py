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
from jax.extend.core import Var
from jaxtyping import Array, Float, PyTree

from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.named import Scalar
from malariajax.control.problem.signal import Series, Signal
from malariajax.control.problem.statement import Problem, Shape, TimeBound
from malariajax.control.system import tracing
from malariajax.control.system.calling import call_everything
from malariajax.control.system.inputs import Controls, Forcing, Inputs, Parameters, States
from malariajax.control.system.layout import Layout, Parts
from malariajax.native.fingerprint import fingerprint
from malariajax.native.marks import unrolled

# Beyond this many states and controls, matrices written out entry by entry compile too slowly.
_MOST_ENTRY_BY_ENTRY = 12
# A solution's derivative takes the equations' second derivative, and a marginal cost's the third.
_HIGHEST_DERIVATIVE = 3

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
        arguments = (scalar, x, u, Parameters(problem.parameters, problem._internal, policy[0]))
        everything = functools.partial(call_everything, problem, policy[1])
        traced, shapes = jax.make_jaxpr(everything, return_shape=True)(*arguments)
        self._traced, self._jaxpr = traced, (jaxpr := traced.jaxpr)
        self._t, self._x, self._u, parameters = jax.tree.structure(arguments).unflatten(
            jaxpr.invars
        )
        self._results = jax.tree.structure(shapes).unflatten(jaxpr.outvars)
        outputs = shapes["outputs"]
        self.outputs = Layout(tuple(outputs), tuple(value.shape for value in outputs.values()))

        constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
        captured = {var: value for var, value in constants.items() if is_traced(value)}
        self.captured = list(captured.values())
        self._constants = {var: v for var, v in constants.items() if var not in captured}
        self._parameters = jax.tree.leaves((parameters, list(captured)))

        moving = tracing.dependants(jaxpr, (*self._x, *self._u))
        timed = tracing.dependants(jaxpr, (self._t,)) - moving
        rates = jax.tree.leaves([self._results[key] for key in ("slopes", "cost", "outputs")])
        used = [v for e in jaxpr.eqns if not moving.isdisjoint(e.outvars) for v in e.invars]
        self._forcing = [v for v in dict.fromkeys(tracing.variables(used + rates)) if v in timed]

        # An integrator calls each of these many times, and `jit` traces and differentiates it once.
        self.forcing, self.rates = _traced_once(self._forcing_at), _traced_once(self._rates)
        self.reported_rates = _traced_once(self._reported_rates)
        self.fastest_rate = _traced_once(self._fastest_rate)
        self.bounds_of_each = jax.jit(jax.vmap(self.bounds))

    @property
    def autonomous(self) -> bool:
        """Whether no rate depends on the time."""
        return not self._forcing

    def stored_hash(self) -> str:
        """The hash of the equations that a store keeps, to check that a resumed run is the same."""
        found = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(self._jaxpr)).encode())
        for value in (*self._constants.values(), *tracing.inner_constants(self._jaxpr)):
            found.update(np.asarray(value).tobytes())
        return found.hexdigest()

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of all that can shape a compiled kernel, hand-written derivatives included."""
        layouts = (self.states, self.controls, self.outputs, jax.tree.structure(self._results))
        return f"{fingerprint(self._traced, _HIGHEST_DERIVATIVE)} {layouts}"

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
        return self._moving((self._results["slopes"], self._results["cost"]), forcing, x, u, p)

    def output_rates(self, forcing: Forcing, x: Parts, u: Parts, p: Parameters) -> Parts:
        """The rates of the problem's `outputs`."""
        return self._moving(tuple(self._results["outputs"].values()), forcing, x, u, p)

    def _forcing_at(self, t: Scalar, p: Parameters) -> Forcing:
        return tuple(self._evaluate(self._forcing, p, {self._t: t}))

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
        slope = lambda index, x: self._moving(self._results["slopes"][index], forcing, x, levels, p)
        return largest_diagonal(slope, parts)

    def policy(self, t: Array, x: Parts, p: Parameters) -> Parts | None:
        """The controls that the feedback policy chooses, if there is one."""
        known = dict(zip((self._t, *self._x), (t, *x), strict=True))
        return self._evaluate(self._results["policy"], p, known)

    def terminal_cost(self, x: Float[Array, " states"], p: Parameters) -> Float[Array, ""]:
        """The cost on the final state."""
        known = dict(zip(self._x, self.states.split(x), strict=True))
        return jnp.asarray(self._evaluate(self._results["terminal"], p, known))

    @property
    def constrained(self) -> bool:
        """Whether the problem has limits, and so the tables of `penalty`."""
        return bool(self._results["measures"])

    def measures(self, x: Float[Array, " states"], p: Parameters) -> Float[Array, " measures"]:
        """The values that the constraints limit."""
        known = dict(zip(self._x, self.states.split(x), strict=True))
        return jnp.stack(self._evaluate(self._results["measures"], p, known))

    def bounds(self, inputs: Inputs) -> tuple[Array, Array]:
        """The lower and upper bounds, of shape (intervals, controls), or one row if none varies.

        A bound that varies in time counts at its tightest over the start, middle and end of the
        interval. The ends are taken just inside, so that a jump on an edge binds one side only.
        """
        times, sides = inputs.times, [side for pair in inputs.bounds.values() for side in pair]
        rows = len(times) - 1 if any(isinstance(side, TimeBound) for side in sides) else 1
        shares = jnp.array([1e-3, 0.5, 1 - 1e-3], times.dtype)
        samples = times[:-1, None] + jnp.diff(times)[:, None] * shares[None]

        def side(name: str, shape: Shape, index: int) -> Array:
            bound = inputs.bounds[name][index]
            if isinstance(bound, TimeBound):
                wanted = self._results["bounds"][name][index]
                at = lambda t: self._evaluate(wanted, inputs.parameters, {self._t: t})
                values = jax.vmap(jax.vmap(at))(samples)
                bound = values.min(axis=1) if index else values.max(axis=1)
            bound = jnp.broadcast_to(bound, (rows, *shape))
            return jnp.where(inputs.in_use[name] > 0, bound, 0)

        lower, upper = (
            self.controls.join([side(n, s, index) for n, s in zip(*self.controls, strict=True)], 1)
            for index in (0, 1)
        )
        return lower, upper

    def initial_state(self, inputs: Inputs) -> Float[Array, " states"]:
        """The starting values as one vector."""
        return self.states.gather(inputs.initial_state, 0)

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

    @functools.cached_property
    def cost_curves_in_every_control(self) -> bool:
        """Whether the form of the running cost gives each control a second derivative."""
        shapes = [tracing.type_of(variable) for variable in self._inputs()]

        def marginal_costs(values: list[Array]) -> Parts:
            def cost(u: Parts) -> Array:
                known = dict(zip(self._inputs(), values, strict=True))
                known |= self._constants | dict(zip(self._u, u, strict=True))
                return jnp.asarray(tracing.evaluate(self._jaxpr, [self._results["cost"]], known)[0])

            return jax.grad(cost)(tuple(values[: len(self._u)]))

        jaxpr = jax.make_jaxpr(marginal_costs)(shapes).jaxpr
        return all(
            slope in tracing.dependants(jaxpr, [control]) if tracing.variables([slope]) else False
            for control, slope in zip(jaxpr.invars, jaxpr.outvars, strict=False)
        )

    def _inputs(self) -> list[Var]:
        return [*self._u, *self._x, self._t, *self._parameters]

    def _moving(self, wanted: PyTree, forcing: Parts, x: Parts, u: Parts, p: Parameters) -> PyTree:
        known = zip((*self._forcing, *self._x, *self._u), (*forcing, *x, *u), strict=True)
        return self._evaluate(wanted, p, dict(known))

    def _evaluate(self, wanted: PyTree, p: Parameters, known: dict) -> PyTree:
        known = (
            known | self._constants | dict(zip(self._parameters, jax.tree.leaves(p), strict=True))
        )
        atoms, structure = jax.tree.flatten(wanted)
        return structure.unflatten(map(jnp.asarray, tracing.evaluate(self._jaxpr, atoms, known)))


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
