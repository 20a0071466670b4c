"""Seasons and a trend by least squares, as in Workalemahu (2018, eqs 3.29, 3.30 and 4.21).

A variable is fitted as mean + trend t + Σ (cosines[k-1] cos kθ + sines[k-1] sin kθ), where t is in
days and θ = 2πt / year. The `edges` of a record are its periods' first days, and then the day after
the last.
"""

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


# Even daily data get no more harmonics than this. The last has a period of half a month.
_MOST_HARMONICS = 24
# A fit needs data that span this many years: one for the seasons, or two to tell a trend from them.
_YEARS_WITHOUT_A_TREND = 1
_YEARS_WITH_A_TREND = 2
# Values stand at the middles of their periods, so twelve months span only 0.92 years. A span may
# therefore fall short by this much.
_SHORTFALL_IN_YEARS = 0.15


class Terms(NamedTuple):
    """One variable's fit at each site: the arguments of `Harmonics`, and the fit's error."""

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
    signal_names = ("temperature", "rain")  # The parameters that a climate can drive.

    def signals(self, start: Date | None = None, days: float = 0) -> dict[str, "Harmonics"]:
        """Each variable as a function of days since `start`, by default the origin.

        `days` is the horizon to be covered. It is not used, because a fit covers any.
        """
        from malariajax.climate.harmonics import Harmonics

        shift = 0 if start is None else (as_date(start) - self.origin).astype(int)
        rows = 0 if len(self.sites) == 1 else slice(None)  # One site is one scenario, not a batch.
        signals = {}
        for name, terms in self.terms.items():
            # a cos θ + b sin θ is the real part of (a - ib) exp(iθ), so to shift time's origin,
            # turn the complex amplitude a - ib by the angle of the shift.
            amplitudes = terms.cosines - 1j * terms.sines
            amplitudes = amplitudes * _phasors(np.array(shift), terms.cosines.shape[1])
            mean = terms.mean + terms.trend * shift
            signals[name] = Harmonics(
                mean=mean[rows],
                cosines=amplitudes.real[rows],
                sines=-amplitudes.imag[rows],
                period=DAYS_IN_A_YEAR,
                trend=terms.trend[rows],
            )
        return signals


def fit_seasons(
    sites: tuple[str, ...],
    edges: np.ndarray,
    variables: Mapping[str, np.ndarray],
    harmonics: int,
    trend: bool,
) -> SeasonalFit:
    """The least-squares fit of a mean, harmonics and perhaps a trend, for each variable and site.

    Each variable is by site and period. A value stands at the middle of its period, and missing
    values are left out. Time 0 is the first edge.
    """
    most = _most_harmonics(edges)
    if not 0 <= harmonics <= most:
        raise InputError(f"These periods allow 0 to {most} harmonics, not {harmonics}.")

    days = periods.middles(edges, edges[0])
    years = days / DAYS_IN_A_YEAR
    phasors = _phasors(days, harmonics)
    # Without a trend its column is 0, so that the coefficients keep their places.
    trend_column = years if trend else np.zeros_like(years)
    columns = [np.ones_like(years), trend_column, np.real(phasors), np.imag(phasors)]
    design = np.column_stack(columns)

    terms = {}
    for name, values in variables.items():
        for site, series in zip(sites, values, strict=True):
            if not _is_enough(years[~np.isnan(series)], design.shape[1], trend):
                raise InputError(
                    f"{site} has too little {name} for this fit, which needs "
                    f"{'two years' if trend else 'a year'} of it."
                )
        terms[name] = _least_squares(design, values, trend)
    return SeasonalFit(sites=sites, origin=edges[0], terms=terms)


def _most_harmonics(edges: np.ndarray) -> int:
    """How many harmonics periods with these edges can show: under half their number in a year."""
    periods_in_a_year = DAYS_IN_A_YEAR / np.diff(edges).astype(int).mean()
    # At exactly half, the Nyquist limit, a harmonic's sine cannot be told from its cosine. Taking
    # off a quarter leaves that one out, even if the mean period is a little short.
    return min(int(periods_in_a_year / 2 - 0.25), _MOST_HARMONICS)


def _is_enough(years: np.ndarray, coefficients: int, trend: bool) -> bool:
    """Whether values at these times are enough in number, and far enough apart, for a fit."""
    if len(years) < coefficients:
        return False
    years_needed = _YEARS_WITH_A_TREND if trend else _YEARS_WITHOUT_A_TREND
    return bool(np.ptp(years) >= years_needed - _SHORTFALL_IN_YEARS)


def _least_squares(
    design: Float[np.ndarray, "periods coefficients"],
    values: Float[np.ndarray, "sites periods"],
    trend: bool,
) -> Terms:
    """Each site's fit. The design's columns are 1, the time in years, the cosines and the sines."""
    coefficients = np.empty((len(values), design.shape[1]))
    rms_error = np.empty(len(values))
    for row, series in enumerate(values):
        present = ~np.isnan(series)
        coefficients[row] = np.linalg.lstsq(design[present], series[present])[0]
        errors = design[present] @ coefficients[row] - series[present]
        rms_error[row] = np.sqrt(np.mean(errors**2))

    change_in_a_year = coefficients[:, 1] if trend else np.zeros(len(values))
    cosines, sines = np.split(coefficients[:, 2:], 2, axis=1)
    return Terms(
        mean=coefficients[:, 0],
        trend=change_in_a_year / DAYS_IN_A_YEAR,
        cosines=cosines,
        sines=sines,
        rms_error=rms_error,
    )


def _phasors(days: np.ndarray, harmonics: int) -> np.ndarray:
    """exp(2πi k days / year), on a new last axis for the harmonics k = 1, 2, ..."""
    orders = np.arange(1, harmonics + 1)
    return np.exp(2j * np.pi * days[..., None] / DAYS_IN_A_YEAR * orders)
