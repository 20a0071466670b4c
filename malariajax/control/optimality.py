"""How far a schedule is from satisfying Pontryagin's principle."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control.adjoint import Slopes
from malariajax.control.forward import Chunk, Path, Schedule
from malariajax.control.lanes import lanewise, largest, spread, total
from malariajax.control.layout import Parts
from malariajax.control.system import System

# The Hamiltonian's curvature leaves out the coupling through the states, which may flatten the
# objective, so the residual counts on only this share of it.
_TRUSTED_CURVATURE = 0.1


def hamiltonian(
    system: System, forcing: Parts, x: Parts, u: Parts, costate: Parts, p: PyTree
) -> Float[Array, ""]:
    """The running cost plus the costates times the dynamics, for one scenario."""
    slopes, cost = system.rates(forcing, x, u, p)
    terms = (a * b for a, b in zip(costate, slopes, strict=True))
    return sum((term.sum() if term.ndim else term for term in terms), cost)


def curvature(chunk: Chunk, path: Path, slopes: Slopes) -> Schedule:
    """Each control's second derivative of the Hamiltonian, integrated over each interval."""
    system = chunk.system

    def diagonal(t: Array, x: Parts, u: Parts, costate: Parts, p: PyTree) -> Parts:
        def second(index: int, part: Array) -> Array:
            def value(part: Array) -> Array:
                controls = (*u[:index], part, *u[index + 1 :])
                return hamiltonian(system, system.forcing(t, p), x, controls, costate, p)

            if part.ndim == 0:
                return jax.grad(jax.grad(value))(part)
            return jnp.diag(jax.hessian(value)(part).reshape(part.size, -1)).reshape(part.shape)

        return tuple(second(index, part) for index, part in enumerate(u))

    def at_middle(index: Array, found: Schedule) -> Schedule:
        def middle(edges: Array) -> Parts:
            ends = (system.states.read(edges, index + side) for side in (0, 1))
            return jax.tree.map(lambda a, b: (a + b) / 2, *ends)

        start, end, _ = chunk.interval(index, path.steps)
        u = system.controls.read(path.controls, index)
        point = (middle(path.states), u, middle(slopes.costates), chunk.parameters)
        parts = lanewise(diagonal)((start + end) / 2, *point)
        return system.controls.write(found, index, tuple(a * spread(end - start, a) for a in parts))

    return lax.fori_loop(jnp.int32(0), len(path.steps), at_middle, jnp.zeros_like(path.controls))


def reach(chunk: Chunk, controls: Schedule) -> Float[Array, "#intervals controls lanes"]:
    """A large move for each control: its range, or without one its present size."""
    width = chunk.upper - chunk.lower
    size = spread(jnp.maximum(largest(jnp.abs(controls)), 1), width)
    return jnp.where(width < 1e3 * size, width, size)


def hamiltonian_step(
    chunk: Chunk, controls: Schedule, gradient: Schedule, curvature: Schedule
) -> Schedule:
    """The change that minimises a quadratic model of the Hamiltonian within the bounds."""
    flat_step = -jnp.sign(gradient) * reach(chunk, controls)
    step = jnp.where(curvature > 0, -gradient / curvature, flat_step)
    return chunk.clip(controls + step) - controls


def gap(
    chunk: Chunk, controls: Schedule, gradient: Schedule, curvature: Schedule
) -> Float[Array, " lanes"]:
    """What minimising the Hamiltonian in every interval would save, in units of cost.

    It is 0 exactly where Pontryagin's principle holds. For a convex problem that is linear in
    its controls, it bounds the distance of the objective from the optimum.
    """
    trusted = _TRUSTED_CURVATURE * jnp.maximum(curvature, 0)
    step = hamiltonian_step(chunk, controls, gradient, trusted)
    return total(-step * (gradient + trusted * step / 2))
