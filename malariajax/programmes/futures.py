"""A programme's *futures*: parameter draws and climates that all sites share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from malariajax.climate.record import Climate
from malariajax.errors import InputError, require_known
from malariajax.programmes import seasons
from malariajax.programmes.catalogue import Catalogue
from malariajax.programmes.sites import SiteArrays, Sites, rows_of
from malariajax.programmes.values import SET_BY_THE_FIT, SHARES_MAY_MISS, SPECIES

# One site's futures are simulated as one batch, which must fit in memory.
_MOST_FUTURES = 1000
# In picking typical futures, an error in a variance counts this much beside one in a mean.
_WEIGHT_OF_VARIANCES = 1 / 4
# How often each pick is reconsidered.
_PASSES = 4


@dataclass(frozen=True)
class Futures:
    """Every combination of a draw of the parameters and a climate to come.

    Attributes:
        values: Parameters that all sites share: one value, or one for each future.
        climates: For each climate, the Fourier terms of its seasons, with an entry for each site.
            Future number i has the climate i modulo their count.
    """

    values: dict[str, np.ndarray]
    climates: tuple[SiteArrays, ...] = ()

    @classmethod
    def of(
        cls, draws: dict[str, np.ndarray], climates: Sequence[Climate], sites: Sites
    ) -> "Futures":
        """The futures of `checked_draws`, and of climates that follow the sites' own."""
        of_climates = tuple(seasons.of_future_climate(sites, climate) for climate in climates)
        # Each draw is repeated once for each climate. A single value serves every future as it is.
        repeats = max(len(climates), 1)
        values = {
            name: value.repeat(repeats) if value.ndim else value for name, value in draws.items()
        }
        return cls(values, of_climates)

    def __len__(self) -> int:
        return max(1, len(self.climates), *(value.size for value in self.values.values()))

    @property
    def varied(self) -> dict[str, np.ndarray]:
        """The parameters that differ between futures."""
        return {name: value for name, value in self.values.items() if value.size > 1}

    @property
    def climate_numbers(self) -> np.ndarray:
        """Each future's place among the `climates`."""
        return np.arange(len(self)) % max(len(self.climates), 1)

    def at_sites(self, rows: np.ndarray) -> Self:
        """The same futures, for only these sites."""
        return replace(self, climates=tuple(rows_of(climate, rows) for climate in self.climates))

    def typical(self, count: int) -> np.ndarray:
        """The numbers of at most `count` futures whose means and variances are near those of all.

        The features are the climate and each varied parameter. From evenly spaced picks, each in
        turn is exchanged for the future that best balances the others.
        """
        if len(self) <= count:
            return np.arange(len(self))
        has_climate = np.eye(max(len(self.climates), 1))[self.climate_numbers]
        features = np.column_stack([has_climate, *self.varied.values()])
        spread = features.std(axis=0) + np.finfo(float).tiny  # A constant has none.
        standard = (features - features.mean(axis=0)) / spread
        squares = standard**2 - (standard**2).mean(axis=0)
        # Each column sums to 0 over all futures, so it should over the picked ones.
        moments = np.hstack([standard, _WEIGHT_OF_VARIANCES * squares])

        picked = np.linspace(0, len(self) - 1, count).astype(int)
        for place in np.tile(np.arange(count), _PASSES):
            others = np.delete(picked, place)
            imbalance = ((moments + moments[others].sum(axis=0)) ** 2).sum(axis=1)
            imbalance[others] = np.inf
            picked[place] = imbalance.argmin()
        return np.sort(picked)


def checked_draws(
    values: Mapping[str, Any], sites: Sites, catalogue: Catalogue
) -> dict[str, np.ndarray]:
    """Parameters for all sites as arrays, each of one value or of one for each draw."""
    draws = {}
    for name, value in values.items():
        require_known("parameter", name, catalogue.parameters)
        if name in SET_BY_THE_FIT:
            raise InputError(f"{name} follows from each site's prevalence, and cannot be set.")
        if name in sites.values:
            raise InputError(f"{name} is given both for all sites and in a column of theirs.")
        draws[name] = np.asarray(value, float)
        catalogue.parameters[name].quantity.check(name, draws[name])

    shapes = {value.shape for value in draws.values()} - {()}
    are_lists = all(len(shape) == 1 and 0 < shape[0] <= _MOST_FUTURES for shape in shapes)
    if len(shapes) > 1 or not are_lists:
        raise InputError(f"Give each value once, or for each of at most {_MOST_FUTURES} futures.")
    # Some parameters limit each other. With the axes (sites, draws), every pair is checked.
    by_site = {name: column[:, None] for name, column in sites.values.items()}
    catalogue.check_together(draws | by_site)
    return _with_all_species(draws)


def _with_all_species(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """If any species' share is given, add that of gambiae, which makes up the rest."""
    if draws.keys().isdisjoint(SPECIES):
        return draws
    rest = np.asarray(1 - sum(draws.get(name, 0) for name in SPECIES[1:]))
    gambiae = draws.get("gambiae", rest)
    if (rest < -SHARES_MAY_MISS).any() or (abs(gambiae - rest) > SHARES_MAY_MISS).any():
        raise InputError("The shares of gambiae, arabiensis and funestus must sum to 1.")
    return {"gambiae": np.maximum(rest, 0)} | draws
