"""A column of dates, and the periods that they stand for."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH, period_of
from malariajax.errors import InputError
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column
from malariajax.files.tables.spellings import MONDAY, SUNDAY, Period, parse

ORDERS = ("day-first", "month-first")

ISO_WEEKS = "weeks are ISO's, from Mondays"

_WEEK_WORDS = {"week", "wk", "epiweek", "isoweek", "semaine", "semana"}
_WEEK_WORDS |= {"se", "ew", "yyyyww", "yrwk", "mmwr"}
ENDING_WORDS = {"end", "ending", "ended", "last", "to", "until"}
ENDING_WORDS |= {"fin", "fim", "terminant", "terminada"}
_STARTING_WORDS = {"start", "starting", "beginning", "commencing", "first", "from", "debut"}

Fault = Callable[[int, str], InputError]
"""From a cell's position and a complaint to an error."""


class Dates(NamedTuple):
    """When each row's period starts, and the kind of period if the spelling tells.

    Attributes:
        days: In seconds where there are several rows a day.
        are_ends: Whether they are the periods' last days instead; `None` if nothing says.
    """

    days: np.ndarray
    period: str | None
    are_ends: bool | None = None
    notes: tuple[str, ...] = ()


def read_dates(cells: Column, order: str | None, fault: Fault, heading: str = "") -> Dates:
    """Parse cells. Day and month are told apart by `order`, or else by which reading is sound."""
    words = set(vocabulary.heading_words(re.sub(r"(?i)^w/e$", "week ending", heading)))
    if weeks := _as_numbered_periods(cells, words, fault):
        return weeks
    cells = _with_plain_months(cells, fault)
    readings, failures = [], []
    for candidate in [order] if order else ORDERS:
        parsed = [parse(cell, candidate) for cell in cells.texts]
        failures += [parsed.index(None)] if None in parsed else []
        if None not in parsed and parsed not in readings:
            readings.append(parsed)
    if not readings:
        raise fault(cells.index(cells.texts[max(failures)]), "is not a date like 2014-01-31.")
    if len(readings) == 2:
        doubtful = next(cell for cell, a, b in zip(cells.texts, *readings, strict=True) if a != b)
        readings = [reading for reading in readings if _is_unbroken(reading)]
        if len(readings) != 1:
            advice = "could be either way round. Give --dates day-first or --dates month-first."
            raise fault(cells.index(doubtful), advice)
    kinds = {
        kind: cell for cell, (_, kind) in reversed([*zip(cells.texts, readings[0], strict=True)])
    }
    if len(named := [kind for kind in reversed(kinds) if kind]) > 1:
        complaint = f"is a period of another length than {kinds[named[0]]!r}. Keep one kind."
        raise fault(cells.index(kinds[named[1]]), complaint)
    if None in kinds and named and named[0] not in ("day", "week", "month"):
        complaint = f"is a longer period than {kinds[None]!r}. Keep one kind."
        raise fault(cells.index(kinds[named[0]]), complaint)
    days = np.array([first for first, _ in readings[0]], "datetime64[D]")
    moments = days + np.array([spellings.split_clock(c)[1] for c in cells.texts], "timedelta64[s]")
    # Stations that read their gauges at different hours still have one row a day.
    is_hourly = len(np.unique(moments)) >= 2 * len(np.unique(days)) and np.ptp(moments) >= DAY / 2
    period = next(iter(kinds)) if len(kinds) == 1 else None
    if period == "month" and words & {"quarter", "trimestre"}:
        firsts = days.astype("datetime64[M]") - 2 * bool(words & ENDING_WORDS) * MONTH
        days, period = firsts.astype("datetime64[D]"), "quarter"
    are_ends = None
    if words & (ENDING_WORDS | _STARTING_WORDS):
        are_ends = bool(words & ENDING_WORDS) and period is None and not is_hourly
    return Dates((moments if is_hourly else days)[cells.codes], period, are_ends)


def _with_plain_months(cells: Column, fault: Fault) -> Column:
    """Only the whole column shows that 2021.5 is May, or that 10-Jan is a day and not a year."""
    dotted = [re.fullmatch(r"\d{4}\.(\d\d?)", cell) for cell in cells.texts]
    if all(dotted) and {found[1] for found in dotted if found} - {"0", "5", "25", "75"}:
        return cells.changed(lambda cell: cell.replace(".", "-"))
    short = [re.fullmatch(r"\d\d?[ -]([^\W\d]+)", cell) for cell in cells.texts]
    months = [found[1] for found in short if found]
    if all(short) and 2 * sum(a == b for a, b in pairwise(months)) > len(months):
        raise fault(0, "has no year. Write it like 2014-01-31.")
    return cells


def _as_numbered_periods(cells: Column, words: set[str], fault: Fault) -> Dates | None:
    """Weeks, half-years or financial years, which only the whole column can show the rule of."""
    if all(re.fullmatch(r"\d{4}S[12]", cell) for cell in cells.texts) and not words & _WEEK_WORDS:
        return read_dates(cells.changed(lambda cell: cell.replace("S", "H")), None, fault)
    # DHIS2's financial years, like 2021July, all name the same month.
    if (
        all(re.fullmatch(r"\d{4}(Feb|April|July|Aug|Sep|Oct|Nov)", c) for c in cells.texts)
        and len({c[4:] for c in cells.texts}) == 1
    ):
        return read_dates(cells.changed(lambda cell: f"{cell}Y1"), None, fault)
    bare = [re.fullmatch(r"(\d{4})[ /.-]?(\d\d)", cell) for cell in cells.texts]
    numbers = {int(found[2]) for found in bare if found}
    # One number above 12 may be a slip in a month, and 2019/20 is a season.
    are_seasons = all(found and int(found[2]) == (int(found[1]) + 1) % 100 for found in bare)
    if are_seasons and len(bare) > 1 and not cells.texts[0].isdigit():
        raise fault(
            0, "may be a season of two years. Write it as a range, like July 2020 - June 2021."
        )
    runs_on = any({number, number + 1} <= numbers for number in range(13, 53)) and not are_seasons
    if all(bare) and (words & _WEEK_WORDS or runs_on):
        numbered = [(int(found[1]), int(found[2])) for found in bare if found]
    else:
        numbered = list(map(spellings.numbered_week, cells.texts))
    if None in numbered:
        return None
    failed = 0
    for weekday in (SUNDAY,) if words & {"mmwr", "cdc"} else (MONDAY, SUNDAY):
        firsts = []
        try:
            for year, number in filter(None, numbered):
                firsts.append(spellings.week_of(year, number, weekday))
        except ValueError:
            failed = max(failed, len(firsts))
            continue
        note = ISO_WEEKS if weekday == MONDAY else "weeks are the CDC's, from Sundays"
        note += ", since ISO's count lacks one of them" * (
            weekday == SUNDAY and not words & {"mmwr", "cdc"}
        )
        return Dates(np.array(firsts, "datetime64[D]")[cells.codes], "week", notes=(note,))
    raise fault(cells.index(cells.texts[failed]), "is no week of its year.")


def _is_unbroken(reading: list[Period]) -> bool:
    days = np.unique(np.array([first for first, _ in reading], "datetime64[D]"))
    longest = {"day": 1, "week": 7, "ten days": 11, "month": 31}.get(period_of(days) or "", 0)
    return bool(np.diff(days).astype(int).max(initial=1) <= longest)
