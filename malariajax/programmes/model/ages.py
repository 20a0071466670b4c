"""The classes of age and of exposure to bites. A cell's array has the shape (ages, biting)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.structure import YEAR, Structure

Column = Float[Array, "ages 1"]
Cells = Float[Array, "ages biting"]

_AGE_OF_MOTHERS = 20


class Ages(NamedTuple):
    """A scheme for ageing.

    Attributes:
        ageing: r, the rate of moving to the next class.
        transport: ξ, the rate at which a class's immunity follows that of the class below.
        centring: κ, the weight of the class below in a class's mean immunity.
        age: ā, in days.
        mothers: Each class's weight in the immunity of mothers.
        maternal_clinical: The share of a newborn's clinical immunity that is left.
        maternal_severe: Likewise for severe disease.
    """

    ageing: Column
    transport: Column
    centring: Column
    age: Column
    mothers: Column
    maternal_clinical: Column
    maternal_severe: Column


def centred(edges: np.ndarray, p: Named) -> Ages:
    """Immunity stands at each class's upper edge, so a few wide classes will do."""
    widths, plain = np.diff(edges), upwind(edges, p)
    return plain._replace(
        ageing=_with_last(p.eta / jnp.expm1(p.eta * widths), 0),
        transport=_with_last(1 / widths, p.eta),
        centring=_with_last(np.full_like(widths, 0.5), 0),
        age=_with_last(edges[:-1] + widths / 2, edges[-1] + 1 / p.eta),
    )


def upwind(edges: np.ndarray, p: Named) -> Ages:
    """The scheme of malariaEquilibrium."""
    widths = np.diff(edges)

    def maternal(duration: Amount) -> Column:
        return _with_last(-duration * jnp.diff(jnp.exp(-edges / duration)) / widths, 0)

    return Ages(
        _with_last(1 / widths, 0),
        _with_last(1 / widths + p.eta, p.eta),
        _with_last(0 * widths, 0),
        _with_last(edges[:-1] + widths / 2, edges[-1]),
        _with_last(np.isclose(edges[1:], _AGE_OF_MOTHERS * YEAR), 0),
        maternal(p.mC),
        maternal(p.mV),
    )


class Classes(NamedTuple):
    """Who there is, and who is bitten.

    Attributes:
        ages: The scheme.
        by_age: n, each class's share of everyone.
        by_biting: h, likewise.
        exposure: ζψ, bites on each cell for one on an adult of mean exposure.
        mean_exposure: ω, that of the mean person.
    """

    ages: Ages
    by_age: Column
    by_biting: Float[Array, "1 biting"]
    exposure: Cells
    mean_exposure: Amount


def classes_of(structure: Structure, p: Named) -> Classes:
    """The classes at these parameters."""
    ages = (structure.scheme or centred)(YEAR * np.array(structure.ages, float), p)
    entering = jnp.concatenate([jnp.reshape(p.eta, (1, 1)), ages.ageing[:-1]])
    by_age = jnp.cumprod(entering / (ages.ageing + p.eta), axis=0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(structure.biting)
    by_biting, relative = weights[None] / weights.sum(), jnp.exp(jnp.sqrt(p.sigma2) * nodes[None])
    psi = 1 - p.rho * jnp.exp(-ages.age / p.a_biting)
    exposure = psi * (relative / (by_biting * relative).sum())
    return Classes(ages, by_age, jnp.asarray(by_biting), exposure, (by_age * psi).sum())


def share_within(
    structure: Structure, youngest: float, oldest: float
) -> Float[np.ndarray, "ages 1"]:
    """The share of each class that is between two ages. The open class counts at its edge."""
    lower, upper = np.array(structure.ages, float), np.array([*structure.ages[1:], np.nan])
    inside = (np.clip(upper, youngest, oldest) - np.clip(lower, youngest, oldest)) / (upper - lower)
    inside[-1] = youngest <= lower[-1] < oldest
    return inside[:, None]


def younger(cells: Cells) -> Cells:
    """Each class's value in the class below it, and 0 below the first."""
    return jnp.pad(cells[:-1], ((1, 0), (0, 0)))


def _with_last(closed: Amount | np.ndarray, last: Amount) -> Column:
    return jnp.append(jnp.asarray(closed, float), last)[:, None]
