"""A method of your own: the projected gradient with Barzilai and Borwein's (1988) step length.

    python -m benchmarks --only peers --solver examples/own_method.py:SpectralGradient

puts it in the suite's tables. `solve` gives it batches, a stopping test and derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import malariajax as mj


class Search(NamedTuple):
    """What the method remembers between iterations."""

    length: jax.Array
    refusals: jax.Array


class SpectralGradient(mj.Method):
    """Steps down the gradient, scaled by the curvature. A step that does not help is halved."""

    patience: int = 40

    def init(self, scenario, point):
        """The first step is a whole one."""
        return Search(jnp.ones_like(point.objective), jnp.zeros((), jnp.int32))

    def step(self, scenario, point, state, fresh):
        """Try one step, and keep it if the cost falls."""
        scale = jnp.maximum(point.curvature, 1e-12)
        controls = point.controls - state.length * point.gradient / scale
        trial = self.evaluate(scenario, point, controls, fresh)

        moved = trial.controls - point.controls
        bend = jnp.vdot(moved, trial.gradient - point.gradient)
        length = jnp.where(~fresh & (bend > 0), jnp.vdot(moved, scale * moved) / bend, 1)

        keep = fresh | (trial.objective < point.objective)
        point, state = jax.tree.map(
            lambda kept, refused: jnp.where(keep, kept, refused),
            (trial, Search(length, 0 * state.refusals)),
            (point, Search(state.length / 2, state.refusals + 1)),
        )
        return point, state, state.refusals >= self.patience


if __name__ == "__main__":
    problem = mj.preset("osman").with_parameters(b=[0.3, 0.39, 0.5])
    solution = mj.solve(problem, SpectralGradient())
    print(solution)
