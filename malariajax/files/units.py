"""Temperature in °C and rain in mm a day: by the stated unit, or by the only possible one."""

import re

import numpy as np

from malariajax.climate.gaps import mean_present
from malariajax.errors import InputError
from malariajax.files.vocabulary import words

_SCALES = {
    "°C": "c degc celsius celcius centigrade",
    "K": "k degk kelvin",
    "°F": "f degf fahrenheit",
}
_LENGTHS = {
    "mm": "mm kg millimetres millimeters",
    "cm": "cm",
    "m": "m metres meters",
    "inch": "inch inches",
}
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "inch": 25.4}
_SPANS = {
    "second": "s sec second",
    "hour": "h hr hour",
    "day": "d j day daily jour dia diaria journaliere",
    "week": "week weekly semaine semana",
    "month": "month monthly mon mois mes mensal mensuelle mensuelles",
}
_DAYS = {"second": 1 / 86400, "hour": 1 / 24, "day": 1.0, "week": 7.0}
_TENTHS = re.compile(r"(?<![\d.])0[.,]1(?!\d)|1/10(?!\d)|tenths?|dixi[eè]mes?|d[eé]cimos?", re.I)
_SUMS = {"sum", "cumul", "cumulative", "acumulada", "soma", "somme"}
# In mm a day: few places average more than the first, and few months more than the second.
_WETTEST_MEAN, _WETTEST_MONTH = 25, 60


def _find(spellings: dict[str, str], *texts: str) -> str | None:
    for text in texts:
        for name, options in spellings.items():
            if set(words(text)) & set(options.split()):
                return name
    return None


def _tenths(*texts: str) -> int:
    return 10 if any(map(_TENTHS.search, texts)) else 1


def celsius(
    values: np.ndarray, file: str, heading: str, unit: str, chosen: str
) -> tuple[np.ndarray, str]:
    """The values in °C, and how they were read."""
    texts = [chosen] if chosen else [unit, heading]
    scale, how = _find(_SCALES, *(_TENTHS.sub(" ", text) for text in texts)), ""
    if chosen and not scale:
        raise InputError(f"Unknown unit of temperature {chosen!r}. Choose C, K, F or 0.1C.")
    values = values / _tenths(*texts)
    if scale is None:
        present = values[~np.isnan(values)]
        scale = "K" if len(present) and np.median(present) > 180 else "°C"
        how = ", judging by its size"
        if scale == "K" and (present == present.round()).all():
            raise InputError(
                f"{file}: {heading} could be in kelvin or in tenths of a degree. Give --unit "
                "temperature=K or --unit temperature=0.1C."
            )
    converted = {"°C": values, "K": values - 273.15, "°F": (values - 32) / 1.8}[scale]
    return converted, f"in {'tenths of ' if _tenths(*texts) > 1 else ''}{scale}{how}"


def mm_a_day(
    values: np.ndarray,
    file: str,
    heading: str,
    unit: str,
    chosen: str,
    period: str,
    days: np.ndarray,
    metric: bool,
) -> tuple[np.ndarray, str]:
    """The values in mm a day, and how they were read.

    `days` has each period's length. Unless the file seems `metric`, the unit must be stated.
    """
    inches = lambda text: re.sub(r"(?i)(^|[_(\[ ])in($|[)\]/])", " inch ", text)
    texts = [chosen] if chosen else [unit, heading]
    divisor, texts = _tenths(*texts), [inches(_TENTHS.sub(" ", text)) for text in texts]
    values = values / divisor
    length, span, how = _find(_LENGTHS, *texts), _find(_SPANS, *texts), ""
    if chosen and not length:
        raise InputError(f"Unknown unit of rain {chosen!r}. Write it like mm/day or mm/month.")
    if unit and not (chosen or length):
        raise InputError(
            f"{file}: {heading} is in {unit!r}. Say what that is with --unit rain=mm/day."
        )
    own, most = set(words(heading)), np.nanmax(values, initial=0)
    reanalysis = own == {"tp"} or {"total", "precipitation"} <= own

    if length is None and not metric:
        raise InputError(
            f"{file}: the temperature is not in plain °C, so {heading} may not be in mm. Give "
            f"--unit rain=mm/{period}, inch/{period} or 0.1mm/{period}."
        )
    if length is None:
        length, how = "m" if reanalysis and 0 < most < 1 else "mm", ", judging by its size"
        if length == "mm" and 0 < most < 0.5 and values[values > 0].min() < 0.005:
            raise InputError(
                f"{file}: {heading} is so small that it may be in metres. Give --unit rain=m/"
                f"{period} or --unit rain=mm/{period}."
            )
    values, most = values * _MILLIMETRES[length], most * _MILLIMETRES[length]
    too_wet = mean_present(values) > _WETTEST_MEAN
    if period == "day" or (chosen and span is None):
        span = span or period
    elif not chosen and own & _SUMS and (span != "day" or too_wet or most > _WETTEST_MONTH):
        span, how = (
            period,
            ", as it is a sum" + (" though labelled a day's" if span == "day" else ""),
        )
    elif span is None and length == "m" and reanalysis:
        span, how = "day", ", as in ECMWF's monthly means"
    elif span is None and ("total" in own or too_wet or most > _WETTEST_MONTH * (3 if how else 1)):
        span, how = period, ", being too large for a daily mean" if "total" not in own else how
    elif span is None or (
        span == "day" and not chosen and mean_present(values) > 2 * _WETTEST_MEAN
    ):
        raise InputError(
            f"{file}: {heading} could be rain a day or a {period}. Give --unit rain={length}/day "
            f"or --unit rain={length}/{period}."
        )
    if span == "month" and period != "month":
        raise InputError(f"{file}: {heading} is by the month, but its rows are by the {period}.")
    return values / (
        days if span == "month" else _DAYS[span]
    ), f"in {'tenths of ' if divisor > 1 else ''}{length} a {span}{how}"
