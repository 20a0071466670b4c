"""Seasons and a trend by least squares, as in Workalemahu (2018, eqs 3.29, 3.30 and 4.21)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.climate import periods
from malariajax.climate.periods import DAYS_IN_A_YEAR, Date, as_date
from malariajax.errors import InputError

if TYPE_CHECKING:
    from malariajax.climate.harmonics import Harmonics


class Terms(NamedTuple):
    """One variable's fit at each site: the arguments of `Harmonics`, and what they leave."""

    mean: Float[np.ndarray, " sites"]
    trend: Float[np.ndarray, " sites"]
    """The change in a day."""
    cosines: Float[np.ndarray, "sites harmonics"]
    sines: Float[np.ndarray, "sites harmonics"]
    rms_error: Float[np.ndarray, " sites"]


@dataclass(frozen=True, eq=False)
class SeasonalFit:
    """What `Climate.fit` returns. `Problem.with_climate` takes it.

    Attributes:
        sites: The sites' names.
        origin: The date of time 0 in `terms`.
        terms: The fit of each variable.
    """

    sites: tuple[str, ...]
    origin: np.datetime64
    terms: Mapping[str, Terms]
    signal_names = ("temperature", "rain")

    def signals(self, start: Date | None = None, days: float = 0) -> dict[str, "Harmonics"]:
        """Each variable as a function of days since `start`, by default the origin."""
        from malariajax.climate.harmonics import Harmonics

        shift = 0 if start is None else (as_date(start) - self.origin).astype(int)
        rows, signals = 0 if len(self.sites) == 1 else slice(None), {}
        for name, (mean, trend, cosines, sines, _) in self.terms.items():
            waves = (cosines - 1j * sines) * _turns(np.array(shift), cosines.shape[1])
            level = mean + trend * shift
            signals[name] = Harmonics(
                level[rows], waves.real[rows], -waves.imag[rows], DAYS_IN_A_YEAR, trend[rows]
            )
        return signals


def fit_seasons(
    sites: tuple[str, ...],
    edges: np.ndarray,
    variables: Mapping[str, np.ndarray],
    harmonics: int,
    trend: bool,
) -> SeasonalFit:
    """Fit the values that are present, each at the middle of its period."""
    times = periods.middles(edges, edges[0])
    most = min(int(DAYS_IN_A_YEAR / np.diff(edges).astype(int).mean() / 2 - 0.25), 24)
    if not 0 <= harmonics <= most:
        raise InputError(f"These periods allow 0 to {most} harmonics, not {harmonics}.")
    waves, years = _turns(times, harmonics), times / DAYS_IN_A_YEAR
    design = np.column_stack([np.ones_like(times), years * trend, np.real(waves), np.imag(waves)])
    least_years, terms = 2 if trend else 1, {}
    for name, values in variables.items():
        found, errors = np.empty((len(sites), design.shape[1])), np.empty(len(sites))
        for row, series in enumerate(values):
            known = ~np.isnan(series)
            if known.sum() <= design.shape[1] - 1 or np.ptp(years[known]) < least_years - 0.15:
                raise InputError(
                    f"{sites[row]} has too little {name} for this fit, which needs "
                    f"{'two years' if trend else 'a year'} of it."
                )
            found[row] = np.linalg.lstsq(design[known], series[known])[0]
            errors[row] = np.sqrt(np.mean((design[known] @ found[row] - series[known]) ** 2))
        cosines, sines = np.split(found[:, 2:], 2, axis=1)
        terms[name] = Terms(
            found[:, 0], trend * found[:, 1] / DAYS_IN_A_YEAR, cosines, sines, errors
        )
    return SeasonalFit(sites, edges[0], terms)


def _turns(times: np.ndarray, harmonics: int) -> np.ndarray:
    return np.exp(2j * np.pi * times[..., None] / DAYS_IN_A_YEAR * np.arange(1, harmonics + 1))
