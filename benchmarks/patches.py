"""A model with any number of states."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import malariajax as mj


def patches(count: int) -> mj.Problem:
    """SIS infection in a ring of patches with travel between neighbours."""

    def dynamics(t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        arrivals = jnp.roll(x.infected, 1) + jnp.roll(x.infected, -1) - 2 * x.infected
        new = p.transmission * (1 - u.nets) * x.infected * (1 - x.infected)
        return {"infected": new - 0.1 * x.infected + p.travel * arrivals}

    return mj.Problem(
        dynamics,
        lambda t, x, u, p: jnp.sum(x.infected + 0.3 * u.nets**2),
        initial_state={"infected": np.linspace(0.05, 0.3, count)},
        controls={"nets": (0, np.full(count, 0.8))},
        parameters={"transmission": np.linspace(0.12, 0.3, count), "travel": 0.05},
        horizon=40,
        intervals=10,
    )
