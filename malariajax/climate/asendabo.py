"""The climate of Asendabo, Ethiopia, as fitted by Workalemahu (2018, eqs 3.29, 3.30 and 4.21)."""

import math

from malariajax.climate.harmonics import Harmonics

_DAYS_IN_A_MONTH = 30.4375
_SINE = -math.pi / 2  # The phase that turns a cosine into a sine.


def temperature() -> Harmonics:
    """Degrees Celsius, by eq 3.29."""
    return _monthly_fit(19.5932, 0.524, [(1.2697, 4.3391), (-0.6343, -0.6963)])


def temperature_with_trend() -> Harmonics:
    """Degrees Celsius, by eq 4.21."""
    return _monthly_fit(19.456, 0.524, [(1.2667, 4.3347), (-0.637, -0.7051)], trend=0.0006)


def rain() -> Harmonics:
    """Millimetres a day, by eq 3.30, which gives them a month."""
    waves = [(89.8581, 15.45), (19.1069, _SINE), (-8.5891, 3.7723), (0, 0), (6.466, _SINE)]
    daily = [(amplitude / _DAYS_IN_A_MONTH, phase) for amplitude, phase in waves]
    return _monthly_fit(99.4876 / _DAYS_IN_A_MONTH, 0.5232, daily)


def _monthly_fit(
    mean: float, frequency: float, waves: list[tuple[float, float]], trend: float = 0.0
) -> Harmonics:
    """From `mean + trend s + Σ amplitude cos(k frequency s + phase)`, with `s` in months."""
    return Harmonics(
        mean,
        cosines=[amplitude * math.cos(phase) for amplitude, phase in waves],
        sines=[-amplitude * math.sin(phase) for amplitude, phase in waves],
        period=2 * math.pi / frequency * _DAYS_IN_A_MONTH,
        trend=trend / _DAYS_IN_A_MONTH,
    )
