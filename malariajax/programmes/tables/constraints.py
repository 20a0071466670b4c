"""A national plan's terms, from the words and the table that a planner gives them in."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from malariajax.climate.periods import MONTHS_IN, Date, as_date
from malariajax.errors import InputError
from malariajax.files.tables import spellings, vocabulary
from malariajax.programmes.model.structure import INTERVENTIONS, PRODUCTS
from malariajax.programmes.planning.constraints import Terms, products_among
from malariajax.programmes.sites import Sites, Span
from malariajax.programmes.tables.rounds import proper_name, read_rounds
from malariajax.programmes.tables.sites import TableSource


def read_terms(
    sites: Sites,
    span: Span,
    interventions: Sequence[str] | None,
    unavailable: Sequence[str],
    promised: TableSource | None,
    replan_from: Date | None,
    order: str | None = None,
    **others: Any,
) -> tuple[Terms, list[str]]:
    """The terms, and notes on how the promised rounds were understood. See `national_plan`."""
    names = _names([*INTERVENTIONS] if interventions is None else interventions)
    if not names:
        raise InputError(f"Name at least one intervention: {', '.join(INTERVENTIONS)}.")
    closed = {name: np.zeros(span.months, bool) for name in PRODUCTS}
    for entry in [unavailable] if isinstance(unavailable, str) else unavailable:
        what, _, when = entry.partition("=")
        if not _names(what):
            raise InputError(f"{entry!r} needs a product or an intervention before its months.")
        for name in products_among(_names(what), tuple(PRODUCTS)):
            closed[name] |= _months(entry, when, span) if when.strip() else True
    if replan_from is not None:
        day = as_date(replan_from)
        first = span.month(day) + (day != day.astype("datetime64[M]"))
        if not 0 <= first < span.months:
            raise InputError(f"The date to plan again from, {day}, is outside the plan, {span}.")
        closed = {
            name: months | (np.arange(span.months) < first) for name, months in closed.items()
        }
    rounds, notes = ({}, []) if promised is None else read_rounds(promised, sites, span, order)
    others["earmarks"] = {proper_name(name): amount for name, amount in others["earmarks"].items()}
    closed = {name: months for name, months in closed.items() if months.any()}
    return Terms(
        span, products=products_among(names), closed=closed, promised=rounds, **others
    ), notes


def _names(given: Sequence[str]) -> list[str]:
    text = given if isinstance(given, str) else ",".join(given)
    return [proper_name(name) for name in re.split(r"(?i),(?!s\b)|\+", text) if name.strip()]


def _months(entry: str, when: str, span: Span) -> np.ndarray:
    """Which of the plan's months are within `2027-01:2027-06`, or within `jul:sep` of any year."""
    ends, months = [end.strip() for end in re.split(r":| to ", when)], np.arange(span.months)
    named = [vocabulary.month_number("".join(vocabulary.words(end))) for end in ends]
    if len(ends) <= 2 and all(named):
        first, last = (number - 1 for number in (named[0], named[-1]) if number)
        return (span.month_of_year + months - first) % 12 <= (last - first) % 12
    is_plain = lambda end: re.fullmatch(r"\d{4}(-?[A-Za-z]?\d\d?(-\d\d?)?| [^\W\d]+)?", end)
    dated = [spellings.parse(end, "day-first") if is_plain(end) else None for end in ends]
    if len(ends) > 2 or not (dated[0] and dated[-1]) or dated[0][0] > dated[-1][0]:
        raise InputError(
            f"{entry!r} needs months like 2027-01:2027-06, 2028, or jul:sep for every year."
        )
    length = 12 if len(ends[-1]) == 4 else MONTHS_IN.get(dated[-1].kind or "", 1)
    first, last = span.month(dated[0].first), span.month(dated[-1].first) + length - 1
    if last < 0 or first >= span.months:
        raise InputError(f"{entry!r} is outside the plan, {span}.")
    return (first <= months) & (months <= last)
