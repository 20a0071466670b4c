"""The climate of Asendabo, Ethiopia, as fitted by Workalemahu (2018, eqs 3.29, 3.30 and 4.21)."""

import math
from typing import NamedTuple

from malariajax.climate.harmonics import Harmonics

_DAYS_IN_A_MONTH = 30.4375  # A twelfth of 365.25.
_SINE = -math.pi / 2  # The phase that turns a cosine into a sine.


class _Wave(NamedTuple):
    """The k-th harmonic of a fit, amplitude × cos(k × frequency × months + phase)."""

    amplitude: float
    phase: float


def temperature() -> Harmonics:
    """The temperature in degrees Celsius, by eq 3.29."""
    waves = [_Wave(1.2697, 4.3391), _Wave(-0.6343, -0.6963)]
    return _from_monthly_fit(mean=19.5932, frequency=0.524, waves=waves)


def temperature_with_trend() -> Harmonics:
    """The temperature in degrees Celsius, with a slow warming, by eq 4.21."""
    waves = [_Wave(1.2667, 4.3347), _Wave(-0.637, -0.7051)]
    return _from_monthly_fit(mean=19.456, frequency=0.524, waves=waves, trend=0.0006)


def rain() -> Harmonics:
    """The rain in millimetres a day, by eq 3.30, which gives it in millimetres a month."""
    monthly = [
        _Wave(89.8581, 15.45),
        _Wave(19.1069, _SINE),
        _Wave(-8.5891, 3.7723),
        _Wave(0, 0),
        _Wave(6.466, _SINE),
    ]
    daily = [_Wave(wave.amplitude / _DAYS_IN_A_MONTH, wave.phase) for wave in monthly]
    return _from_monthly_fit(mean=99.4876 / _DAYS_IN_A_MONTH, frequency=0.5232, waves=daily)


def _from_monthly_fit(
    mean: float, frequency: float, waves: list[_Wave], trend: float = 0.0
) -> Harmonics:
    """The signal in days for `mean + trend s + Σ amplitude cos(k frequency s + phase)`.

    In that formula, the time `s` is in months, `frequency` is in radians a month, and k counts the
    `waves` from 1.
    """
    return Harmonics(
        mean,
        cosines=[wave.amplitude * math.cos(wave.phase) for wave in waves],
        sines=[-wave.amplitude * math.sin(wave.phase) for wave in waves],
        period=2 * math.pi / frequency * _DAYS_IN_A_MONTH,
        trend=trend / _DAYS_IN_A_MONTH,
    )
