"""The obvious design: `vmap` of projected Adam on the gradient of `diffeqsolve`."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import equations
from benchmarks.cases import Case
from benchmarks.solvers import cores


def solve(case: Case, steps: int, iterations: int) -> np.ndarray:
    """Give a thread on each core an equal part of the scenarios."""
    program = _program(case.preset, steps)
    run = lambda piece: np.asarray(program(piece.varied, iterations))
    with ThreadPoolExecutor() as threads:
        return np.concatenate(list(threads.map(run, case.pieces(cores()))))


@functools.cache
def _program(preset: str, steps: int) -> Callable[..., jax.Array]:
    case = Case(preset)
    upper, solver = case.upper[None], diffrax.Tsit5()

    def objective(shares: jax.Array, p: Any) -> jax.Array:
        @diffrax.ODETerm
        def term(t: Any, y: jax.Array, u: jax.Array) -> jax.Array:
            slopes, cost = case.rates(equations.drive_at(t, p, jnp), y[:-1], u, p)
            return jnp.stack([*slopes, cost])

        def cross(y: jax.Array, this: tuple) -> tuple[jax.Array, None]:
            start, end, u = this
            span = (start, end, case.times[1] / steps)
            run = diffrax.diffeqsolve(term, solver, *span, y, u, max_steps=steps, throw=False)
            return run.ys[0], None

        each = (case.times[:-1], case.times[1:], shares * upper)
        return jnp.log(jax.lax.scan(cross, jnp.append(case.start, 0), each)[0][-1])

    def descend(varied: dict, iterations: int) -> jax.Array:
        pace = lambda count: 0.025 * (1 + jnp.cos(jnp.pi * count / iterations))
        optimizer, p = optax.adam(pace, eps=1e-14), case.parameters(**varied)

        def step(_: int, loop: tuple) -> tuple:
            updates, state = optimizer.update(jax.grad(objective)(loop[0], p), loop[1])
            return (loop[0] + updates).clip(0, 1), state

        shares = jnp.asarray(case.guess() / upper)
        return jax.lax.fori_loop(0, iterations, step, (shares, optimizer.init(shares)))[0] * upper

    return jax.jit(jax.vmap(descend, (0, None)))
