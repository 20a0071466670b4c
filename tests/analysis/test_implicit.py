"""A root keeps its derivatives of higher order, inside the loops that drop a `custom_jvp` too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from malariajax.analysis.implicit import root_of

CUBES = np.array([2.0, 5.0])


def cube_root(cube):
    def residual(x, given):
        return x**3 - given["cube"] * given["one"]

    return root_of(residual, jnp.cbrt(cube)[None], {"cube": cube, "one": np.int32(1)})[0]


@pytest.mark.parametrize(
    "each_root",
    [jax.vmap(cube_root), lambda cubes: lax.map(cube_root, cubes)],
    ids=["vmap", "scan"],
)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev], ids=["fwd", "rev"])
def test_third_derivatives_of_a_cube_root(each_root, outer):
    def total(scale):
        return each_root(scale * CUBES).sum()

    third = jax.jit(outer(outer(jax.grad(total))))(1.0)
    assert third == pytest.approx(10 / 27 * np.cbrt(CUBES).sum(), rel=1e-12)
