"""Following the branch of endemic states through its folds, by pseudo-arclength continuation.

Lengths are relative to each state's own size, so the branch leaves the disease-free state as a
straight line, and units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from malariajax.analysis import roots
from malariajax.analysis.balance import balance, newton_tolerance
from malariajax.analysis.transmission import Setting, Transmission, Vector, traced_once
from malariajax.control.problem.arrays import AnyArray, namespace

MOST_NODES = 300

_LONGEST, _LONGEST_WHEN_STRAIGHT, _MOST_CORRECTIONS, _MOST_ITERATIONS = 0.2, 2.0, 7, 4000


class Direction(NamedTuple):
    """What moves along the branch: at position λ, each number is multiplied by exp(λ entry)."""

    parameters: dict[str, Array]
    levels: Float[Array, " controls"]
    factor: Float[Array, ""]


class Route(NamedTuple):
    """Where to follow a branch. Position 0 is the scenario as it is, and R0 rises with λ."""

    direction: Direction
    disease_free: Vector
    """At `first`."""
    first: Float[Array, ""]
    """Where R0 is 1; or, with imported infections, far below that."""
    low: Float[Array, ""]
    high: Float[Array, ""]
    step: Float[Array, ""]


class Branch(NamedTuple):
    """Points along the branch, padded with NaN. Two stand close by each fold and each λ = 0."""

    states: Float[Array, "nodes states"]
    position: Float[Array, " nodes"]
    fold: Bool[Array, " nodes"]
    complete: Bool[Array, ""]


class _Walker(NamedTuple):
    branch: Branch
    nodes: Int[Array, ""]
    point: Float[Array, " states+1"]
    tangent: Float[Array, " states+1"]
    length: Float[Array, ""]
    trial: Float[Array, " states+1"]
    corrections: Int[Array, ""]
    iterations: Int[Array, ""]


def along(s: Setting, name: str | None, model: Transmission) -> Direction:
    """The direction of one parameter or control's level, or else of all infection flows."""
    zero = np.zeros(len(s.start), s.start.dtype)
    numbers = [key for key, value in s.parameters.named.items() if getattr(value, "ndim", 0) == 1]
    levels = np.zeros(s.levels.shape, zero.dtype)
    if name in model.system.controls.names:
        levels[:, model.system.controls.named(np.arange(levels.shape[1]))[name].ravel()] = 1
    return Direction({key: zero + (key == name) for key in numbers}, levels, zero + (name is None))  # pyright: ignore[reportArgumentType]


def moved(s: Setting, direction: Direction, position: AnyArray) -> Setting:
    """The setting at a position along the branch, for one scenario or a batch."""
    named, exp = s.parameters.named, namespace(position).exp
    scaled = {n: named[n] * exp(position * d) for n, d in direction.parameters.items()}
    return s._replace(
        parameters=s.parameters._replace(named=named | scaled),
        levels=s.levels * exp(position[..., None] * direction.levels),
        factor=s.factor * exp(position * direction.factor),
    )


def follow(model: Transmission, s: Setting, route: Route) -> Branch:
    """One scenario's branch, until its position leaves the route's limits."""
    n, dtype = model.system.states.size, s.start.dtype
    infected = np.isin(np.arange(n), model.places(model.roles.infected))
    eps = float(jnp.finfo(dtype).eps)
    tolerance, finest = 10 * newton_tolerance(model) * (0.01 if model.seasonal else 1), eps**0.35
    tolerance = max(tolerance, eps**0.5)

    def scale_of(point: Array) -> Array:
        size = jnp.abs(point[:-1])
        largest = [jnp.where(group, size, 0).max() for group in (infected, ~infected)]
        return jnp.append(size + eps**0.6 * jnp.where(infected, *largest), 1)

    def predict(point: Array, tangent: Array, length: Array) -> Array:
        change = scale_of(point) * jnp.expm1(length * tangent)
        return point + change.at[-1].set(length * tangent[-1])

    def iterate(w: _Walker) -> _Walker:
        """One Newton correction; then, if the trial has settled or failed, the next trial."""
        value, jacobian = linearised(model, s, route, w.trial)
        scale = scale_of(w.trial)
        rows = jnp.abs(jacobian * scale[None]).max(axis=1)
        matrix = jnp.vstack([jacobian * scale[None] / rows[:, None], w.tangent])
        sides = jnp.stack([jnp.append(-value / rows, 0), jnp.eye(n + 1, dtype=dtype)[-1]], axis=1)
        change, tangent = jnp.linalg.solve(matrix, sides).T
        size, first = jnp.abs(change).max(), w.nodes == 0
        trial, tangent = w.trial + scale * change, tangent / jnp.abs(tangent).max()
        settled = size <= tolerance
        failed = ~settled & ~first & ((w.corrections >= _MOST_CORRECTIONS) | ~(size < 0.25))

        # The branch folds where the first of these changes sign, and meets λ = 0 at the second.
        before, after = jnp.stack([w.tangent[-1], w.point[-1]]), jnp.stack([tangent[-1], trial[-1]])
        flipped = (before * after < 0) & ~first & (jnp.abs(before - after) > 1e3 * eps)
        zero_at = w.length * before / (before - after)
        overshot = settled & flipped.any() & (w.length > 2 * finest)
        bent = settled & ~first & (jnp.abs(tangent - w.tangent).max() > 0.3) & (w.length > finest)
        taken = settled & ~overshot & ~bent

        straight = jnp.abs(tangent - w.tangent).max() < 2e-3
        longer = jnp.minimum(4 * w.length, jnp.where(straight, _LONGEST_WHEN_STRAIGHT, _LONGEST))
        ahead = jnp.where(~flipped & (zero_at > w.length) & ~first, zero_at - w.length, jnp.inf)
        longer = jnp.minimum(longer, jnp.maximum(2 * ahead.min(), finest))
        nearly = jnp.maximum(0.98 * jnp.where(flipped, zero_at, jnp.inf).min(), finest)
        length = jnp.select(
            [taken, overshot, failed | bent], [longer, nearly, w.length / 3], w.length
        )
        point, tangent = jnp.where(taken, trial, w.point), jnp.where(taken, tangent, w.tangent)
        slot = jnp.where(taken, w.nodes, MOST_NODES)
        node = (trial[:-1], trial[-1], flipped[0])
        put = lambda table, entry: table.at[slot].set(entry, mode="drop")
        outside = taken & ((point[-1] > route.high) | (point[-1] < route.low))
        hopeless = (length < eps**0.7) | (first & ~((w.corrections < 30) & jnp.isfinite(size)))
        return _Walker(
            Branch(*map(put, w.branch[:3], node), outside),  # pyright: ignore[reportCallIssue]
            w.nodes + taken,
            point,
            tangent,
            length,
            jnp.where(settled | failed, predict(point, tangent, length), trial),
            jnp.where(settled | failed, 0, w.corrections + 1),
            jnp.where(hopeless, _MOST_ITERATIONS, w.iterations + 1),
        )

    def going(w: _Walker) -> Array:
        return ~w.branch.complete & (w.nodes < MOST_NODES) & (w.iterations < _MOST_ITERATIONS)

    unknown = jnp.full((MOST_NODES, n), jnp.nan, dtype)
    empty = Branch(unknown, unknown[:, 0], jnp.zeros(MOST_NODES, bool), jnp.array(False))
    start, none = jnp.append(_departure(model, s, route), route.first), jnp.int32(0)
    outwards, length = jnp.append(infected, False).astype(dtype), jnp.asarray(_LONGEST, dtype)
    walker = _Walker(empty, none, start, outwards, length, start, none, none)
    return lax.while_loop(going, iterate, walker).branch


@traced_once
def linearised(model: Transmission, s: Setting, route: Route, point: Array) -> tuple[Array, Array]:
    """The balance at a state followed by a position, and its Jacobian in both."""

    def at(point: Array) -> tuple:
        here = moved(s, route.direction, point[-1])
        return balance(model, Transmission.endemic, point[:-1], here, route.step)

    return roots.with_jacobian(at, point)[:2]


def _departure(model: Transmission, s: Setting, route: Route) -> Vector:
    """The disease-free state with a little infection, in the proportions that would persist."""
    infected, x = model.places(model.roles.infected), route.disease_free
    value, jacobian = linearised(model, s, route, jnp.append(x, route.first - 1e-3))
    inverse = jnp.linalg.inv(-jacobian[np.ix_(infected, infected)])
    # Just below the threshold, the inverse magnifies the direction that is about to persist.
    shape = jnp.abs(jnp.linalg.matrix_power(inverse / jnp.abs(inverse).max(), 4).sum(axis=1))
    sizes = jnp.stack([x[model.places(members)].sum() for members, _ in model.roles.populations])
    little = jnp.finfo(x.dtype).eps ** 0.5 * sizes.min() * shape / shape.sum()
    imported = inverse @ value[infected]
    return x.at[infected].set(jnp.where(s.imports > 0, imported, little))
