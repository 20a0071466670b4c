"""Integrating one scenario under given controls, on adaptive steps, with any diffrax solver."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from malariajax.control.integrate.course import Course, Options
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs

# The first step is this much shorter than its interval: a wild trial step could put NaN in a
# gradient even though it is rejected.
_FIRST_STEPS = 256


class _Controller(diffrax.PIDController):
    """Holds its own first step, which `diffeqsolve` would check with a call back to the host."""

    first_step: PyTree = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *args: Any, **kw: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.first_step, *args, **kw)


def integrate(
    options: Options, system: System, tolerances: Array, data: tuple[Inputs, Array]
) -> tuple[Course, Array]:
    """One scenario, interval by interval, so that no step crosses a change of the controls."""
    (inputs, levels), states = data, system.states
    controls, outputs = system.controls, system.outputs

    def field(elapsed: Any, y: tuple, args: tuple) -> tuple:
        start, level, lower, upper, p = args
        x, forcing = states.split(y[0]), system.forcing(start + elapsed, p)
        chosen = system.policy(start + elapsed, x, p)
        level = level if chosen is None else jnp.clip(controls.join(chosen), lower, upper)
        slopes, cost = system.named_rates(forcing, x, controls.split(level), p)
        rates = system.output_rates(forcing, x, controls.split(level), p)
        integrands = [cost[None], *map(jnp.ravel, rates), level if chosen else level[:0]]
        return states.join(slopes), jnp.concatenate(integrands)

    def cross(carried: tuple, this: tuple) -> tuple[tuple, tuple]:
        (x, status, steps), (start, length, *schedule) = carried, this
        args, going = (start, *schedule, inputs.parameters), status == Status.CONVERGED.value
        nothing = jnp.zeros_like(eqx.filter_eval_shape(field, 0.0, (x, None), args)[1])
        held_length, longest = lax.stop_gradient((length, system.longest_step(inputs)))
        result = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            options.solver or diffrax.Tsit5(),
            jnp.zeros_like(length),
            jnp.where(going, length, 0),
            None,
            (x, nothing),
            args,
            stepsize_controller=_Controller(
                first_step=held_length / steps,
                rtol=tolerances[0],
                atol=tolerances[1],
                dtmin=held_length * jnp.finfo(x.dtype).eps ** 2,
                dtmax=longest,
                force_dtmin=False,
            ),
            adjoint=diffrax.RecursiveCheckpointAdjoint(16)
            if options.reverse_mode
            else diffrax.ForwardMode(),
            max_steps=options.max_steps,
            throw=False,
        )
        x, integrals = jax.tree.map(lambda a: a[-1], result.ys)
        fine = (result.result == diffrax.RESULTS.successful) & jnp.isfinite(
            x.sum() + integrals.sum()
        )
        out_of_steps = result.result == diffrax.RESULTS.max_steps_reached
        failure = jnp.where(out_of_steps, Status.OUT_OF_STEPS.value, Status.NOT_FINITE.value)
        status = jnp.where(going & ~fine, failure, status).astype(jnp.int32)
        steps = jnp.maximum(result.stats["num_accepted_steps"] - 1, 1).astype(jnp.int32)
        return (x, status, steps), jax.tree.map(
            lambda a: jnp.where(going & fine, a, jnp.nan), (x, integrals)
        )

    bounds = [jnp.broadcast_to(side, levels.shape) for side in system.bounds(inputs)]
    first, lengths = system.initial_state(inputs), jnp.diff(inputs.times)
    (_, status, _), (later, integrals) = lax.scan(
        cross,
        (first, jnp.int32(Status.CONVERGED), jnp.int32(_FIRST_STEPS)),
        (inputs.times[:-1], lengths, levels, *bounds),
    )
    costs, produced, used = jnp.split(integrals, [1, 1 + outputs.size], axis=1)
    objective = costs.sum() + system.terminal_cost(later[-1], inputs.parameters)
    lost = (status == Status.CONVERGED.value) & ~jnp.isfinite(objective)
    course = Course(
        objective,
        controls.named(used / lengths[:, None] if used.size else levels),
        states.named(jnp.concatenate([first[None], later])),
        outputs.named(produced),
    )
    return course, jnp.where(lost, Status.NOT_FINITE.value, status).astype(jnp.int32)
