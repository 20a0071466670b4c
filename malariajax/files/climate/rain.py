"""Rain in mm a day, from whatever unit a file has it in.

A unit of rain has two parts, which are settled in turn: a depth, like mm or inches, and the span of
time that the depth fell in. A month's rain may be its total or its daily mean.

A `Unit` has the depth as `name`, a `factor` such as 0.1 for tenths, and the span as `per`. The span
`period` is each row's own, and `None` leaves a part open. The *explicit* unit is the one that the
user or the file gives. The file's *source* is its provider, like ERA5, whose rules may complete it.
"""

import re
from typing import NamedTuple

import numpy as np

from malariajax.errors import InputError
from malariajax.files.climate.unit_evidence import Converted, UnitEvidence
from malariajax.files.series.sources import AMBIGUOUS_UNIT
from malariajax.files.tables import vocabulary
from malariajax.files.tables.units import Unit

_MILLIMETRES_IN = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "inch": 25.4}
# The spans whose length never varies.
_DAYS_IN = {"second": 1 / 86400, "hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
# The words of a heading which say that it is a sum over its period. `Total` is weaker, because
# ECMWF's `total precipitation` is that of all kinds, and may well be a mean.
_SUM_WORDS = {"sum", "cumul", "acumulada", "soma", "somme"}
_TOTAL_WORDS = {"total", "tot"}

# The thresholds that follow are empirical.
# In mm a day: few places average more than the first, and few months more than the second.
_WETTEST_MEAN = 25
_WETTEST_MONTH = 60
# In mm a day. Below this, a day's total from a reanalysis may really be the mean of its hours.
_DRY_AS_AN_HOUR = 0.45
# Values of no stated unit may be in metres if a wet period has less than this: by the hour, by the
# day, and by any longer period.
_SMALL_FOR_MILLIMETRES = {"hour": 0.01, "day": 0.5}
_SMALL_FOR_MILLIMETRES_IN_LONGER_PERIODS = 2
# In mm a day. Gauges seldom record so little, so a positive value below it may not be in mm.
_FINER_THAN_A_GAUGE = 0.005

# Typical values are taken from no more than about this many, to bound the work of sorting.
_MOST_SAMPLED = 10**6

# Like `3 hours` or `2 days`.
_COUNTED_SPAN = re.compile(r"(?P<count>\d+) (?P<span>hour|day)s")


class _RawRain(NamedTuple):
    """Rain in the file's own unit, with what helps to tell what that unit is.

    Attributes:
        values: The values, by site and period.
        evidence: What the user, the file and its source say of the unit.
        period: The kind of period, like `month`.
        period_days: The mean length of a period, in days.
        mean: The mean of the values, with outliers capped.
        high: A high value that is no outlier.
    """

    values: np.ndarray
    evidence: UnitEvidence
    period: str
    period_days: float
    mean: float
    high: float


class _Inference(NamedTuple):
    """A unit as far as it has been settled.

    Attributes:
        unit: The unit.
        grounds: A phrase for the user, like `, as no unit is stated`. It is empty if the user or
            the file gave the unit.
        is_guessed: Whether some of the unit was assumed, or judged from the values.
    """

    unit: Unit
    grounds: str = ""
    is_guessed: bool = False


def to_mm_a_day(
    values: np.ndarray, evidence: UnitEvidence, period: str, days: np.ndarray, may_assume_mm: bool
) -> Converted:
    """Rain in mm a day. Raises, naming the option to give, if its unit cannot be settled.

    Args:
        values: The rain by site and period, in the file's unit.
        evidence: What the user, the file and its source say of that unit.
        period: The kind of period, like `month`.
        days: The length of each period, in days.
        may_assume_mm: Whether a depth that nothing states may be taken for mm.
    """
    explicit = _explicit_unit(evidence)
    mean, high = _robust_mean_and_high(values)
    rain = _RawRain(
        values=values,
        evidence=evidence,
        period=period,
        period_days=float(days.mean()),
        mean=mean,
        high=high,
    )

    source_unit, grounds = _applicable_source_unit(rain, explicit)
    # The source fills in only what the explicit unit leaves open.
    inference = _Inference(explicit.completed_by(source_unit))
    if inference.unit != explicit:
        _check_span_of_metres(rain, explicit, source_unit)
        inference = inference._replace(grounds=grounds)
    if not inference.unit.name:
        _check_may_be_millimetres(rain, may_assume_mm)
        in_millimetres = inference.unit._replace(name="mm")
        inference = _Inference(in_millimetres, ", as no unit is stated", is_guessed=True)
    inference = _with_span(rain, inference, source_unit)
    return _converted(rain, inference, days)


def _explicit_unit(evidence: UnitEvidence) -> Unit:
    """The unit that the user or the file gives.

    If it has no span, it is each period's total when the user gave it or the heading says `sum`.
    """
    unit = evidence.explicit_unit()
    if unit.per is None and (evidence.from_user or _is_headed_as_sum(evidence)):
        return unit._replace(per="period")
    return unit


def _is_headed_as_sum(evidence: UnitEvidence) -> bool:
    """Whether the heading is like `rain_sum`, and the user has given no unit to overrule that."""
    words = vocabulary.heading_words(evidence.heading)
    return not evidence.from_user and not _SUM_WORDS.isdisjoint(words)


def _robust_mean_and_high(values: np.ndarray) -> tuple[float, float]:
    """The mean and the 99th percentile, neither of which one wild value can sway.

    The percentile is never the greatest of several values, and the mean is of values capped at it.
    """
    # An odd stride does not keep to the same month or hour, as one of 12 or 24 would.
    stride = (values.size // _MOST_SAMPLED) | 1
    sample = values.ravel()[::stride]
    ordered = np.sort(sample[~np.isnan(sample)])
    count = len(ordered)
    if count == 0:
        return 0.0, 0.0
    second_greatest = max(count - 2, 0)
    high = ordered[min(int(0.99 * count), second_greatest)]
    mean = np.minimum(ordered, high).mean()
    return float(mean), float(high)


def _applicable_source_unit(rain: _RawRain, explicit: Unit) -> tuple[Unit, str]:
    """The unit that the source's rules give to this file, and a phrase that tells the user so.

    If the file has been converted from the source's depth, only a rule that its values are each
    period's total still holds.
    """
    unit = rain.evidence.source_unit()
    grounds = f", as in {rain.evidence.source_name}"
    span_if_converted = "period" if unit.per == "period" else None
    if explicit.name and unit.name and explicit.name != unit.name:
        return unit._replace(per=span_if_converted), grounds
    if not explicit.name and unit.name == "m" and _is_too_large_for_metres(rain, unit.per):
        return Unit("mm", per=span_if_converted), ", being too large for metres"
    return unit, grounds


def _is_too_large_for_metres(rain: _RawRain, span: str | None) -> bool:
    """Whether the values, if they were in metres, would be far wetter than anywhere.

    They are taken for a day's rain if `span` is `day`, and otherwise for each period's total.
    """
    span_days = 1 if span == "day" else rain.period_days
    mm_a_day = _MILLIMETRES_IN["m"] * rain.mean / span_days
    return mm_a_day > 4 * _WETTEST_MEAN


def _check_span_of_metres(rain: _RawRain, explicit: Unit, source_unit: Unit) -> None:
    """Raise if only the source gives the span of rain in metres, and the values speak against it.

    Users often sum or average ERA5's steps themselves, and the file then keeps its old names,
    such as `tp` for its rain.
    """
    if source_unit.name != "m" or explicit.per:
        return
    mean_in_mm = _MILLIMETRES_IN["m"] * rain.mean
    if source_unit.per == "day" and mean_in_mm > _WETTEST_MEAN:
        raise _ambiguous_span_error(rain, "m")
    is_daily_era5 = rain.period == "day" and rain.evidence.heading == "tp"
    if is_daily_era5 and 0 < mean_in_mm < _DRY_AS_AN_HOUR:
        raise rain.evidence.error(
            "could be a day's total or the mean of its hours. Give --unit rain=m/day or "
            "--unit rain=m/hour."
        )


def _check_may_be_millimetres(rain: _RawRain, may_assume_mm: bool) -> None:
    """Raise if there is a sign that rain of no stated depth is in something other than mm."""
    evidence = rain.evidence
    span = _span_for_option(rain.period)
    advice = f"Give --unit rain=mm/{span}, inch/{span} or 0.1mm/{span}."
    if evidence.from_source == AMBIGUOUS_UNIT:
        raise evidence.error(f"is in none of the forms of {evidence.source_name}. {advice}")
    if not may_assume_mm:
        raise InputError(
            f"{evidence.file}: the temperature is not in plain °C, so {evidence.heading} may not "
            f"be in mm. {advice}"
        )
    if _looks_like_metres(rain):
        raise evidence.error(
            f"is so small that it may be in metres. Give --unit rain=m/{span} or --unit "
            f"rain=mm/{span}."
        )


def _looks_like_metres(rain: _RawRain) -> bool:
    """Whether even the wet periods have tiny values, and some are too fine to be in mm."""
    small = _SMALL_FOR_MILLIMETRES.get(rain.period, _SMALL_FOR_MILLIMETRES_IN_LONGER_PERIODS)
    if not 0 < rain.high < small:
        return False
    least_positive = rain.values[rain.values > 0].min()
    return least_positive < _FINER_THAN_A_GAUGE * max(rain.period_days, 1)


def _with_span(rain: _RawRain, inference: _Inference, source_unit: Unit) -> _Inference:
    """Settle the span of a unit whose depth is known. Raises if it may be a day or the period.

    Over periods longer than a day, an open span is the period if the values are too large for daily
    means, or if the heading says `total` and the depth is not metres. A span of a day that the user
    did not give is checked against the values.
    """
    unit = inference.unit
    as_total = unit._replace(per="period")
    if rain.period_days <= 1:  # Only over longer periods can a total be taken for a daily mean.
        return inference if unit.per else inference._replace(unit=as_total)

    is_too_wet = _is_too_wet_for_daily_means(rain, unit)
    if unit.per is None:
        if is_too_wet:
            return _Inference(as_total, ", being too large for a daily mean", is_guessed=True)
        words = vocabulary.heading_words(rain.evidence.heading)
        if not _TOTAL_WORDS.isdisjoint(words) and unit.name != "m":
            return inference._replace(unit=as_total)
        raise _ambiguous_span_error(rain, unit.name or "mm")

    if unit.per == "day" and not rain.evidence.from_user:
        # A sum of days often keeps the days' unit.
        if _is_headed_as_sum(rain.evidence) and (is_too_wet or source_unit == as_total):
            grounds = ", as it is a sum though labelled a day's"
            return inference._replace(unit=as_total, grounds=grounds)
        # It takes twice as much to question a stated span as to settle an open one.
        if rain.mean * _millimetres_in(unit) > 2 * _WETTEST_MEAN:
            raise _ambiguous_span_error(rain, unit.name or "mm")
    return inference


def _is_too_wet_for_daily_means(rain: _RawRain, unit: Unit) -> bool:
    """Whether the values, if they were daily means in this unit, would be wetter than is likely."""
    mean_in_mm = rain.mean * _millimetres_in(unit)
    high_in_mm = rain.high * _millimetres_in(unit)
    # A mean over fewer days than a month's can be higher. It is scaled as a standard error is.
    wettest_period = _WETTEST_MONTH * (30 / rain.period_days) ** 0.5
    return mean_in_mm > _WETTEST_MEAN or high_in_mm > wettest_period


def _converted(rain: _RawRain, inference: _Inference, days: np.ndarray) -> Converted:
    """The rain in mm a day, given its whole unit and the length of each period in `days`.

    The result also has that unit, a phrase that explains it, and whether it was guessed. Raises if
    the unit's span is not the period and cannot be converted to it.
    """
    unit = inference.unit
    if unit.per is None or unit.per == "period":
        span = rain.period
        fixed_days = None
    else:
        span = unit.per
        fixed_days = _fixed_days_in(span)
    if span != rain.period:
        # Months vary in length, and a file's `annual` need not be a rate, so neither is converted.
        is_files_year = span == "year" and not rain.evidence.from_user
        if not fixed_days or is_files_year:
            raise rain.evidence.error(f"is by the {span}, but its rows are by the {rain.period}.")

    span_days = fixed_days or days
    values = rain.values * (_millimetres_in(unit) / span_days)
    if not fixed_days and rain.period == "hour":
        span = "step"  # The steps of such a file may be several hours long.
    explanation = f"in {unit} {_per_span(span)}{inference.grounds}"
    return Converted(values, unit, explanation, inference.is_guessed)


def _millimetres_in(unit: Unit) -> float:
    """The depth in mm that a value of 1 in this unit stands for."""
    return unit.factor * _MILLIMETRES_IN[unit.name or "mm"]


def _fixed_days_in(span: str) -> float | None:
    """The length of a span like `week` or `3 hours` in days, or `None` if it varies."""
    if counted := _COUNTED_SPAN.fullmatch(span):
        return int(counted["count"]) * _DAYS_IN[counted["span"]]
    return _DAYS_IN.get(span)


def _per_span(span: str) -> str:
    """A span as it follows a depth in a sentence: `a day`, `an hour` or `in ten days`."""
    if span == "hour":
        return "an hour"
    return f"in {span}" if " " in span else f"a {span}"


def _span_for_option(period: str) -> str:
    """A period as `--unit` takes it. One of several words, like `ten days`, is written `period`."""
    return "period" if " " in period else period


def _ambiguous_span_error(rain: _RawRain, depth: str) -> InputError:
    """The error for rain, in a depth like `mm`, that may be a daily mean or a period's total."""
    span = _span_for_option(rain.period)
    return rain.evidence.error(
        f"could be rain a day or a {span}. Give --unit rain={depth}/day or --unit "
        f"rain={depth}/{span}."
    )
