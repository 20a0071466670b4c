"""Temperature in °C and rain in mm a day.

The unit is the user's, or else the file's, or else its source's. What those leave open is judged
from most of the values, never from one, and only if no other reading is possible.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables.vocabulary import heading_words, is_known, role, words

_SCALES = {
    "°C": "c degc celsius celcius centigrade",
    "K": "k degk kelvin",
    "°F": "f degf fahrenheit",
}
_LENGTHS = {
    "mm": "mm kg l millimetres millimeters",
    "cm": "cm centimetres centimeters",
    "m": "m metres meters",
    "inch": "inch inches pouces polegadas",
}
_MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "inch": 25.4}
_SPANS = {
    "second": "s sec second",
    "hour": "h hr hour hourly",
    "day": "d j day daily jour dia diaria journaliere",
    "week": "week weekly semaine semana",
    "ten days": "dekad dekadal decade",
    "five days": "pentad",
    "month": "month monthly mon mois mes mensal mensuelle mensuelles",
    "year": "year yr annual",
    "period": "period",
}
_DAYS = {"second": 1 / 86400, "hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
_TENTHS = re.compile(
    r"(?<![\d.])0[.,]1(?!\d)|[/*x×] ?10(?![\d.,]| ?[dj])|10\^-1(?!\d)"
    r"|tenths?|dixi[eè]mes?|d[eé]cimos?",
    re.I,
)
_HUNDREDTHS = re.compile(r"(?<![\d.])0[.,]01(?!\d)|[/*x×] ?100(?!\d)|hundredths?", re.I)
_SUMS = {"sum", "cumul", "acumulada", "soma", "somme"}
# In mm a day: few places average more than the first, and few months more than the second.
_WETTEST_MEAN, _WETTEST_MONTH = 25, 60
# Below this, a day's total from a reanalysis may be the mean of its hours.
_DRY_AS_AN_HOUR = 0.45
_MOST_SAMPLED = 10**6


class Unit(NamedTuple):
    """What is known of a unit.

    Attributes:
        name: A scale of temperature, or a length.
        factor: What a value is multiplied by to be in that.
        per: For rain: second, hour, day, week and so on; or `period`, that of the row.
    """

    name: str | None = None
    factor: float = 1.0
    per: str | None = None

    def otherwise(self, other: "Unit") -> "Unit":
        """With what it lacks taken from another."""
        return (
            self
            if self.name
            else other._replace(factor=other.factor if self.factor == 1 else self.factor)
        )._replace(per=self.per or other.per)

    def __str__(self) -> str:
        times = {1: "", 0.1: "tenths of ", 0.01: "hundredths of "}.get(self.factor)
        return f"units of {self.factor:g} {self.name}" if times is None else f"{times}{self.name}"


class Told(NamedTuple):
    """All that is said of one measurement's unit.

    Attributes:
        chosen: By the user.
        stated: By the file, apart from the heading.
        usual: By the rules of the `source`. `?` is one of its forms that cannot be told apart.
    """

    file: str
    heading: str
    chosen: str
    stated: str | Unit
    usual: str
    source: str

    def unit(self, variable: str) -> Unit:
        """That of the user or the file."""
        if self.chosen:
            if not (unit := unit_in(self.chosen, variable)).name:
                example = (
                    "Write it like mm/day or mm/month"
                    if variable == "rain"
                    else "Choose C, K, F or 0.1C"
                )
                raise InputError(f"Unknown unit of {variable} {self.chosen!r}. {example}.")
            return unit
        stated = unit_in(self.stated, variable) if isinstance(self.stated, str) else self.stated
        if self.stated and not stated.name:
            example = "mm/day" if variable == "rain" else "C"
            raise self.doubt(
                f"is in {self.stated!r}. Say what that is with --unit {variable}={example}."
            )
        bracket = re.search(r"[(\[]([a-z]{4,})[)\]]", self.heading)
        if bracket and not (
            stated.name or unit_in(self.heading, variable).name or is_known(bracket[1])
        ):
            raise self.doubt(f"is in no unit that is known. Give it with --unit {variable}=UNIT.")
        # NetCDF's names are codes, such as t2m, and say nothing of units.
        return (
            stated
            if isinstance(self.stated, Unit)
            else stated.otherwise(unit_in(self.heading, variable))
        )

    def is_in_tenths(self, variable: str) -> bool:
        """Whether the values are."""
        return self.unit(variable).otherwise(unit_in(self.usual, variable)).factor == 0.1

    def doubt(self, complaint: str) -> InputError:
        """An error about this measurement."""
        return InputError(f"{self.file}: {self.heading} {complaint}")


class Converted(NamedTuple):
    """Values in our unit, how they were read, and whether any of that was judged or assumed."""

    values: np.ndarray
    how: str
    is_judged: bool


def unit_in(text: str, variable: str) -> Unit:
    """The unit that a heading or a text like `0.1 mm/day` names."""
    factor = 0.01 if _HUNDREDTHS.search(text) else 0.1 if _TENTHS.search(text) else 1.0
    text = _TENTHS.sub(" ", _HUNDREDTHS.sub(" ", text))
    text = re.sub(r"(?i)sums? of daily", "sum", text)
    own = set(heading_words(re.sub(r"(?i)(^|[_(\[ ])in\.?($|[)\]/])", " inch ", text)))
    find = lambda spellings: next(
        (n for n, each in spellings.items() if own & set(each.split())), None
    )
    if variable != "rain":
        return Unit(find(_SCALES), factor)
    return Unit(find(_LENGTHS), factor, _counted_span(text) or find(_SPANS))


def _counted_span(text: str) -> str | None:
    """That of `mm/3h` or `mm per 10 days`."""
    if not (found := re.search(r"(?i)(?:/|per) ?([1-9]\d*) ?([hdj])", text)):
        return None
    span = f"{found[1]} {'hours' if found[2].lower() == 'h' else 'days'}"
    named = {"24 hours": "day", "5 days": "five days", "7 days": "week", "10 days": "ten days"}
    return named.get(span, span)


def _days_in(span: str) -> float | None:
    """The length of a span, unless that varies."""
    if counted := re.fullmatch(r"(\d+) (hour|day)s", span):
        return int(counted[1]) * _DAYS[counted[2]]
    return _DAYS.get(span)


def in_titles(lines: Sequence[str], heading: str) -> str:
    """An unusual unit that the lines above a table give to a heading that has none of its own."""
    is_rain = role(heading) == "rain"
    if {"mm", "c", "celsius"} & set(words(heading)):
        return ""
    plain = re.search(r"(?i)\binch(es)?\b" if is_rain else r"(?i)fahrenheit|°F", " ".join(lines))
    # These could be of something else, or the gauge's precision, unless they follow its name.
    unit = "mm" if is_rain else "C"
    of = r"(?:mm|millim)" if is_rain else r"(?:deg|°|c\b|celsius)"
    for clause in re.split(r"[;,] |\n", "\n".join(lines)):
        if role(clause) in (("rain",) if is_rain else ("temperature", "minimum", "maximum")):
            if re.search(
                rf"(?i)(?:\b(?:in|en|em) |\()(?:0[.,]1|1/10|tenths of(?: an?)?) ?{of}", clause
            ):
                return f"0.1 {unit}"
            if is_rain and re.search(r"(?i)(?:\b(?:in|en|em) |\()(?:cm\b|centim)", clause):
                return "cm"
    return plain[0] if plain else ""


def cf_unit(text: str, variable: str) -> Unit | None:
    """A unit of the CF conventions, by UDUNITS. `None` if it is not one of this variable."""
    import cf_units

    text = re.sub(r"(?i) of water equivalent", "", text).strip()
    # UDUNITS has a month of fixed length, takes C for coulombs, and scales °C from absolute zero.
    ending = re.search(
        r"(?i)(?: ?/ ?| per )(?:month|mon|pentad|dekad|\d+ ?h(?:r|ours?)?)$| (?:month|mon)\W*1$",
        text,
    )
    text, per = (text[: ending.start()], unit_in(ending[0], "rain").per) if ending else (text, None)
    number, text = re.fullmatch(
        r"(?s)(\d[\d.]*(?:e-?\d+)?(?=[ *°a-zA-Z]))?[ *]*(.*)", text
    ).groups()  # pyright: ignore[reportOptionalMemberAccess]
    if variable != "rain" and (
        bare := re.fullmatch(
            r"(?i)(?:°|deg(?:rees?)?)?[ _]?([ckf]|celsius|centigrade|kelvin|fahrenheit)(?:_scale)?",
            text,
        )
    ):
        text = "degC" if bare[1][0] in "cC" else f"deg{bare[1][0].upper()}"
    try:
        with cf_units.suppress_errors():
            unit, factor = cf_units.Unit(text), float(number or 1)
    except ValueError:
        return None
    if variable != "rain":
        scales = {"°C": "degC", "K": "K", "°F": "degF"}
        return next((Unit(name, factor) for name, each in scales.items() if unit == each), None)
    for ours, span in (("mm", None), ("kg m-2", None), ("mm/day", "day"), ("kg m-2 day-1", "day")):
        if (
            unit.is_convertible(ours)
            and (size := factor * unit.convert(1.0, ours))
            and unit.convert(2.0, ours) > unit.convert(1.0, ours)
        ):
            span = per or span
            if span == "day" and np.isclose(size, 86400):
                return Unit("mm", 1.0, "second")
            return (
                Unit("m", 1.0, span)
                if np.isclose(size, 1000)
                else Unit("mm", round(float(size), 12), span)
            )
    return None


def typical(values: np.ndarray) -> tuple[float, float]:
    """The mean, and a high value. Neither heeds the greatest value, nor the top hundredth."""
    flat = values.ravel()[:: values.size // _MOST_SAMPLED | 1]
    flat = np.sort(flat[~np.isnan(flat)])
    if not len(flat):
        return 0.0, 0.0
    high = flat[max(min(len(flat) - 2, int(0.99 * len(flat))), 0)]
    return float(np.minimum(flat, high).mean()), float(high)


def celsius(values: np.ndarray, told: Told) -> Converted:
    """Temperatures in °C."""
    unit, how = told.unit("temperature"), ""
    if not unit.name and (usual := unit_in(told.usual, "temperature")).name:
        unit, how = usual, f", as in {told.source}"
    values = values * unit.factor if unit.factor != 1 else values
    if is_judged := not unit.name:
        present = values[~np.isnan(values)]
        middle, how = np.median(present) if len(present) else 0, ", judging by its size"
        unit = unit._replace(name="K" if middle > 180 else "°C")
        if told.usual == "?":
            raise told.doubt(
                f"could be in °F or in tenths of °C, as {told.source} gives both. Give --unit "
                "temperature=F or 0.1C."
            )
        if unit.name == "K" and (present == present.round()).all():
            raise told.doubt(
                "could be in kelvin or in tenths of a degree. Give --unit temperature=K or "
                "--unit temperature=0.1C."
            )
    converted = (
        values
        if unit.name == "°C"
        else values - 273.15
        if unit.name == "K"
        else (values - 32) / 1.8
    )
    return Converted(converted, f"in {unit}{how}", is_judged)


def mm_a_day(
    values: np.ndarray, told: Told, period: str, days: np.ndarray, metric: bool
) -> Converted:
    """Rain in mm a day. `days` has each period's length.

    Unless the file seems `metric`, the unit must be given, stated or known from the source.
    """
    unit, usual = told.unit("rain"), unit_in(told.usual, "rain")
    said = set(heading_words(told.heading))
    if unit.name and usual.name and unit.name != usual.name:
        usual = usual._replace(
            per=usual.per if usual.per == "period" else None
        )  # Someone has converted it.
    is_sum, how = not told.chosen and said & _SUMS, ""
    if told.chosen or (is_sum and unit.per is None):
        unit = unit._replace(per=unit.per or "period")
    (mean, high), length = typical(values), float(days.mean())
    if unit.otherwise(usual) != unit:
        if (
            not unit.name
            and usual.name == "m"
            and 1000 * mean / (1 if usual.per == "day" else length) > 4 * _WETTEST_MEAN
        ):
            usual, how = (
                Unit("mm", 1, usual.per if usual.per == "period" else None),
                ", being too large for metres",
            )
        if (
            usual.name == "m"
            and usual.per == "day"
            and not unit.per
            and 1000 * mean > _WETTEST_MEAN
        ):
            raise _span_in_doubt(told, "m", period)
        if (
            usual.name == "m"
            and period == "day"
            and not unit.per
            and told.heading == "tp"
            and 0 < 1000 * mean < _DRY_AS_AN_HOUR
        ):
            raise told.doubt(
                "could be a day's total or the mean of its hours. Give --unit rain=m/day or "
                "--unit rain=m/hour."
            )
        unit, how = unit.otherwise(usual), how or f", as in {told.source}"

    if is_judged := not unit.name:
        own = "period" if " " in period else period
        options = f"Give --unit rain=mm/{own}, inch/{own} or 0.1mm/{own}."
        if told.usual == "?":
            raise told.doubt(f"is in none of the forms of {told.source}. {options}")
        if not metric:
            raise InputError(
                f"{told.file}: the temperature is not in plain °C, so {told.heading} may not "
                f"be in mm. {options}"
            )
        if 0 < high < (0.5 if period == "day" else 0.01 if period == "hour" else 2) and values[
            values > 0
        ].min() < 0.005 * max(length, 1):
            raise told.doubt(
                f"is so small that it may be in metres. Give --unit rain=m/{own} or --unit "
                f"rain=mm/{own}."
            )
        unit, how = unit._replace(name="mm"), ", as no unit is stated"
    size = unit.factor * _MILLIMETRES[unit.name or "mm"]
    mean, high = mean * size, high * size
    too_wet = mean > _WETTEST_MEAN or high > _WETTEST_MONTH * (30 / length) ** 0.5
    if length <= 1:
        unit = unit._replace(per=unit.per or "period")
    elif is_sum and unit.per == "day" and (too_wet or usual == unit._replace(per="period")):
        unit, how = unit._replace(per="period"), ", as it is a sum though labelled a day's"
    elif unit.per is None and (({"total", "tot"} & said and unit.name != "m") or too_wet):
        unit, is_judged = unit._replace(per="period"), is_judged or too_wet
        how = ", being too large for a daily mean" if too_wet else how
    elif unit.per is None or (unit.per == "day" and not told.chosen and mean > 2 * _WETTEST_MEAN):
        raise _span_in_doubt(told, unit.name or "mm", period)
    per = period if unit.per == "period" else unit.per or period
    if per != period and (not _days_in(per) or (per == "year" and not told.chosen)):
        raise told.doubt(f"is by the {per}, but its rows are by the {period}.")
    fixed = None if unit.per == "period" else _days_in(per)
    span = "step" if not fixed and period == "hour" else per
    return Converted(
        values * (size / (fixed or days)),
        f"in {unit} {'an' if span == 'hour' else 'in' if ' ' in span else 'a'} {span}{how}",
        is_judged,
    )


def _span_in_doubt(told: Told, length: str, period: str) -> InputError:
    own = "period" if " " in period else period
    return told.doubt(
        f"could be rain a day or a {own}. Give --unit rain={length}/day or --unit "
        f"rain={length}/{own}."
    )
