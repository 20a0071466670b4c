"""The classes of age and of exposure to bites. A *cell* is the people in one class of each.

`p` holds the model's parameters, of which `eta` (η) is the daily rate of birth and of death. Rates
are per day. The last age class is *open*: it has no upper edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named, once
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import YEAR

ByAge = Float[Array, "ages 1"]
Cells = Float[Array, "ages biting"]

# In years. The newborn get a share of the immunity of the class that ends at this age.
_AGE_OF_MOTHERS = 20


class Ages(NamedTuple):
    """A finite-volume scheme for ageing, as coefficients by age class.

    Attributes:
        ageing: r, the rate of moving to the next class.
        transport: ξ, the rate at which a class's immunity follows that of the class below.
        centring: κ, the weight of the class below in a class's mean immunity.
        age: ā, a class's typical age in days.
        mothers: Each class's weight in the immunity of mothers.
        maternal_clinical: The share of a newborn's clinical immunity that is left.
        maternal_severe: The share of a newborn's immunity to severe disease that is left.
    """

    ageing: ByAge
    transport: ByAge
    centring: ByAge
    age: ByAge
    mothers: ByAge
    maternal_clinical: ByAge
    maternal_severe: ByAge


def centred(edges: np.ndarray, p: Named) -> Ages:
    """The second-order scheme, for classes with these lower edges in days.

    Immunity is kept at each class's upper edge, and its mean is that of the two edges. A few wide
    classes are then enough.
    """
    widths = np.diff(edges)
    return upwind(edges, p)._replace(
        # This rate gives each class its exact share of a population that dies at the rate η.
        ageing=_by_age(p.eta / jnp.expm1(p.eta * widths), open_class=0),
        transport=_by_age(1 / widths, open_class=p.eta),
        centring=_by_age(np.full_like(widths, 0.5), open_class=0),
        age=_by_age(edges[:-1] + widths / 2, open_class=edges[-1] + 1 / p.eta),
    )


def upwind(edges: np.ndarray, p: Named) -> Ages:
    """The first-order scheme of malariaEquilibrium, for classes with these lower edges in days."""
    widths = np.diff(edges)

    def maternal_left(duration: Amount) -> ByAge:
        """The mean of exp(-age / duration) over each class."""
        integrals = -duration * jnp.diff(jnp.exp(-edges / duration))
        return _by_age(integrals / widths, open_class=0)

    return Ages(
        ageing=_by_age(1 / widths, open_class=0),
        transport=_by_age(1 / widths + p.eta, open_class=p.eta),
        centring=_by_age(np.zeros_like(widths), open_class=0),
        age=_by_age(edges[:-1] + widths / 2, open_class=edges[-1]),
        mothers=_by_age(np.isclose(edges[1:], _AGE_OF_MOTHERS * YEAR), open_class=0),
        maternal_clinical=maternal_left(p.mC),
        maternal_severe=maternal_left(p.mV),
    )


class Classes(NamedTuple):
    """Who there is, and who is bitten.

    Attributes:
        ages: The scheme for ageing.
        by_age: n, each age class's share of everyone.
        by_biting: h, each biting class's share of everyone.
        exposure: ζψ, bites on each cell for one on an adult of mean exposure.
        mean_exposure: ω, that of the mean person.
    """

    ages: Ages
    by_age: ByAge
    by_biting: Float[Array, "1 biting"]
    exposure: Cells
    mean_exposure: Amount


def classes_of(structure: Structure, p: Named) -> Classes:
    """The classes at these parameters, traced once for all of the model's functions."""
    # `once` keeps the result on `p`, for as long as `p.eta` is the same object.
    return once(p, "classes", p.eta, lambda: _classes_of(structure, p))


def _classes_of(structure: Structure, p: Named) -> Classes:
    scheme = structure.scheme or centred
    ages = scheme(YEAR * np.array(structure.ages, float), p)
    # In a steady population, as many enter a class as age out of it or die.
    entering = jnp.concatenate([jnp.reshape(p.eta, (1, 1)), ages.ageing[:-1]])
    by_age = jnp.cumprod(entering / (ages.ageing + p.eta), axis=0)

    # Exposure is log-normal, and each biting class is a node of its Gauss-Hermite quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(structure.biting)
    by_biting = weights[None] / weights.sum()
    unscaled = jnp.exp(jnp.sqrt(p.sigma2) * nodes[None])
    zeta = unscaled / (by_biting * unscaled).sum()  # Relative exposure, whose mean is 1.
    psi = 1 - p.rho * jnp.exp(-ages.age / p.a_biting)  # Children are bitten less.
    return Classes(
        ages,
        by_age,
        jnp.asarray(by_biting),
        exposure=psi * zeta,
        mean_exposure=(by_age * psi).sum(),
    )


def share_within(
    structure: Structure, youngest: float, oldest: float
) -> Float[np.ndarray, "ages 1"]:
    """The share of each class that is between two ages in years.

    The open class counts as if all of it were at its lower edge.
    """
    edges = np.array(structure.ages, float)
    closed = np.diff(np.clip(edges, youngest, oldest)) / np.diff(edges)
    has_open_class = youngest <= edges[-1] < oldest
    return np.append(closed, has_open_class)[:, None]


def younger(cells: Cells) -> Cells:
    """For each age class, the value in the class below it; and 0 for the first."""
    return jnp.pad(cells[:-1], ((1, 0), (0, 0)))


def _by_age(closed_classes: Amount | np.ndarray, open_class: Amount) -> ByAge:
    """A column of the values of the closed classes, and then that of the open one."""
    return jnp.append(jnp.asarray(closed_classes, float), open_class)[:, None]
