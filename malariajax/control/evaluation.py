"""The cost and gradient of given schedules on given steps, for optimisers outside the driver."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control import batching, pool
from malariajax.control.batching import Plan
from malariajax.control.forward import Chunk, rollout
from malariajax.control.methods.base import examine
from malariajax.control.system import Inputs


class Evaluation(NamedTuple):
    """What `evaluate` returns."""

    objective: Float[Array, " scenarios"]
    gradient: Float[Array, "scenarios intervals controls"]
    curvature: Float[Array, "scenarios intervals controls"]


def evaluate(_: tuple, plan: Plan, max_steps: Array, data: tuple, real: Array) -> Evaluation:
    """A batch job on `(inputs, controls, steps)`."""

    def one_chunk(this: tuple) -> Evaluation:
        inputs: Inputs
        (inputs, controls, steps), real = pool.to_lanes(this)
        chunk = Chunk.of(plan.system, inputs, max_steps, plan.fused)
        path = rollout(chunk, controls, jnp.where(real[None], steps, 0), jnp.zeros_like(real))
        point = examine(chunk, path)
        return pool.from_lanes(Evaluation(path.objective, point.slopes.gradient, point.curvature))

    return batching.by_chunk(one_chunk, (data, real), plan.width)
