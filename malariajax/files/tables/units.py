"""The units of temperature and rain that a heading, a title or an option names.

A text's *role* is the measurement that it names: `rain`, `cases`, `temperature`, or the `minimum`
or `maximum` of temperature.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from malariajax.files.tables import vocabulary

# The words for each scale of temperature, depth of rain, and span of time that rain falls in.
_SCALE_WORDS = {
    "°C": "c degc celsius celcius centigrade",
    "K": "k degk kelvin",
    "°F": "f degf fahrenheit",
}
_DEPTH_WORDS = {
    "mm": "mm kg l millimetres millimeters",  # A kg or a litre of water on a m² is 1 mm deep.
    "cm": "cm centimetres centimeters",
    "m": "m metres meters",
    "inch": "inch inches pouces polegadas",
}
_SPAN_WORDS = {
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
_SPAN_NAMES = {"24 hours": "day", "5 days": "five days", "7 days": "week", "10 days": "ten days"}
_FACTOR_PREFIXES = {1: "", 0.1: "tenths of ", 0.01: "hundredths of "}

_TENTHS = re.compile(
    r"""
      (?<![\d.]) 0[.,]1 (?!\d)                  # 0.1 mm
    | [/*x×] [ ]? 10 (?![\d.,]|[ ]?[dj])        # mm/10 or °C x 10, but not mm/10 days
    | 10\^-1 (?!\d)                             # 10^-1 mm
    | tenths? | dixi[eè]mes? | d[eé]cimos?      # tenths of mm
    """,
    re.VERBOSE | re.IGNORECASE,
)
_HUNDREDTHS = re.compile(
    r"""
      (?<![\d.]) 0[.,]01 (?!\d)     # 0.01 inch
    | [/*x×] [ ]? 100 (?!\d)        # inch/100
    | hundredths?                   # hundredths of an inch
    """,
    re.VERBOSE | re.IGNORECASE,
)
# As in `sum of daily rain`, where `daily` is not the span of the sum.
_SUM_OF_DAILY = re.compile(r"sums? of daily", re.IGNORECASE)
# `in` for inches, as in `rain_in`, `rain (in.)` or `in/day`, but not as in `rain in mm`.
_INCH_ABBREVIATION = re.compile(r"(^|[_(\[ ])in\.?($|[)\]/])", re.IGNORECASE)
# A span of several hours or days, as in `mm/3h` or `mm per 10 days`. J is for jours.
_COUNTED_SPAN = re.compile(r"(?:/|per) ?(?P<count>[1-9]\d*) ?(?P<letter>[hdj])", re.IGNORECASE)

# The end of a clause in a title, like the `; ` of `Rain in cm; temperature in °C`.
_CLAUSE_BREAK = re.compile(r"[;,] |\n")
# As in `Rainfall (inches)`.
_INCHES = re.compile(r"\binch(es)?\b", re.IGNORECASE)
# As in `Temperature, °F`.
_FAHRENHEIT = re.compile(r"fahrenheit|°F", re.IGNORECASE)
# What brings in a unit: `in `, the French `en `, the Portuguese `em `, or a bracket.
_IN = r"(?:\b(?:in|en|em) |\()"
# Like `0.1`, `1/10` or `tenths of a`.
_A_TENTH = r"(?:0[.,]1|1/10|tenths of(?: an?)?)"
# Like `in tenths of mm` or `(0.1 mm`.
_IN_TENTHS_OF_MM = re.compile(rf"{_IN}{_A_TENTH} ?(?:mm|millim)", re.IGNORECASE)
# Like `in tenths of a degree` or `(0.1 °C`.
_IN_TENTHS_OF_DEGREES = re.compile(rf"{_IN}{_A_TENTH} ?(?:deg|°|c\b|celsius)", re.IGNORECASE)
# Like `in cm` or `en centimètres`.
_IN_CENTIMETRES = re.compile(rf"{_IN}(?:cm\b|centim)", re.IGNORECASE)


class Unit(NamedTuple):
    """What is known of a unit. Tenths of a millimetre a day are `Unit("mm", 0.1, "day")`.

    Attributes:
        name: A scale of temperature or a depth of rain, or `None` if it is unknown.
        factor: What a value is multiplied by to be in the unit `name`.
        per: For rain, the span that it fell in: `second`, `hour`, `day`, `3 hours` and so on, or
            `period` for the length of the row's own period. It is `None` if it is unknown.
    """

    name: str | None = None
    factor: float = 1.0
    per: str | None = None

    def completed_by(self, other: "Unit") -> "Unit":
        """This unit, with whatever it leaves unknown taken from `other`."""
        per = self.per or other.per
        # A factor goes with its name. Without a name, a factor of 1 counts as unknown.
        if self.name:
            return Unit(self.name, self.factor, per)
        factor = other.factor if self.factor == 1 else self.factor
        return Unit(other.name, factor, per)

    def __str__(self) -> str:
        """The unit without its span, like `mm` or `tenths of °C`."""
        if self.factor in _FACTOR_PREFIXES:
            return f"{_FACTOR_PREFIXES[self.factor]}{self.name}"
        return f"units of {self.factor:g} {self.name}"


def parse_unit(text: str, variable: str) -> Unit:
    """The unit that a heading or a text like `0.1 mm/day` names, as far as it names one.

    `variable` is `rain` or `temperature`.
    """
    factor = _factor_in(text)
    text = _HUNDREDTHS.sub(" ", text)
    text = _TENTHS.sub(" ", text)
    text = _SUM_OF_DAILY.sub("sum", text)
    words = set(vocabulary.heading_words(_INCH_ABBREVIATION.sub(" inch ", text)))
    if variable != "rain":
        return Unit(_first_named(_SCALE_WORDS, words), factor)
    span = _counted_span(text) or _first_named(_SPAN_WORDS, words)
    return Unit(_first_named(_DEPTH_WORDS, words), factor, span)


def _factor_in(text: str) -> float:
    """0.01 if a text speaks of hundredths, 0.1 if of tenths, and otherwise 1."""
    if _HUNDREDTHS.search(text):
        return 0.01
    if _TENTHS.search(text):
        return 0.1
    return 1.0


def _first_named(spellings_by_name: Mapping[str, str], words: set[str]) -> str | None:
    """The first name that has one of its space-separated spellings among `words`."""
    for name, spellings in spellings_by_name.items():
        if not words.isdisjoint(spellings.split()):
            return name
    return None


def _counted_span(text: str) -> str | None:
    """The span in a text like `mm/3h` or `mm per 10 days`, as `3 hours` or `ten days`."""
    match = _COUNTED_SPAN.search(text)
    if not match:
        return None
    counted = "hours" if match["letter"].lower() == "h" else "days"
    span = f"{match['count']} {counted}"
    return _SPAN_NAMES.get(span, span)


def unit_in_titles(lines: Sequence[str], heading: str) -> str:
    """The unit other than mm or °C that the lines above a table give to a column, like `0.1 mm`.

    It is an empty text if they give none, or if the heading itself says mm or °C. A column whose
    heading does not name rain is taken for temperature.
    """
    if {"mm", "c", "celsius"} & set(vocabulary.words(heading)):
        return ""
    is_rain = vocabulary.role(heading) == "rain"
    for clause in _CLAUSE_BREAK.split("\n".join(lines)):
        if unit := _metric_unit_in_clause(clause, is_rain):
            return unit
    pattern = _INCHES if is_rain else _FAHRENHEIT
    imperial = pattern.search(" ".join(lines))
    return imperial[0] if imperial else ""


def _metric_unit_in_clause(clause: str, is_rain: bool) -> str | None:
    """`0.1 mm` or `cm` for rain, or `0.1 C` for temperature, if a clause of a title says so.

    The clause must name the variable and say `in` or the like. Otherwise the unit could be that of
    something else, or the precision of the gauge.
    """
    role = vocabulary.role(clause)
    if is_rain and role == "rain":
        if _IN_TENTHS_OF_MM.search(clause):
            return "0.1 mm"
        if _IN_CENTIMETRES.search(clause):
            return "cm"
    is_of_temperature = role in ("temperature", "minimum", "maximum")
    if not is_rain and is_of_temperature and _IN_TENTHS_OF_DEGREES.search(clause):
        return "0.1 C"
    return None
