"""The options that commands share, and their parsing."""

import functools
import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from malariajax.errors import InputError


def option(panel: str, flag: str, metavar: str, text: str, **limits: Any) -> Any:
    """An option in one panel of the help."""
    look: dict[str, Any] = {
        "metavar": metavar or " ",
        "rich_help_panel": panel,
        "show_default": False,
    }
    return typer.Option(flag, help=text, **look, **limits)


_scenario_option = functools.partial(option, "Scenarios")
_climate_option = functools.partial(option, "Climate")

Source = Annotated[
    str,
    typer.Argument(
        metavar="PRESET",
        help="A name from `malariajax presets`, my_model.py:problem, or study.toml.",
    ),
]
Controls = Annotated[
    str | None,
    _scenario_option("--controls", "A,B", "Use only these controls, or none; the rest are 0."),
]
Set = Annotated[
    list[str] | None,
    _scenario_option(
        "--set",
        "NAME=VALUE",
        "Set a parameter, a starting state, a bound (nets_max, nets_min) or a control's "
        "constant level. Repeatable.",
    ),
]
Vary = Annotated[
    list[str] | None,
    _scenario_option(
        "--vary", "NAME=LOW:HIGH:COUNT", "One scenario for each of COUNT even values. Repeatable."
    ),
]
Scenarios = Annotated[
    Path | None,
    _scenario_option(
        "--scenarios",
        "TABLE",
        "A table with one row a scenario. Its columns are names that --set takes, and "
        "perhaps name, controls and site.",
    ),
]
Climate = Annotated[
    list[Path] | None,
    _climate_option(
        "--climate", "FILE", "Temperature and rain: CSV, TSV, Excel or NetCDF. Repeatable."
    ),
]
Site = Annotated[
    list[str] | None,
    _climate_option("--site", "NAME", "Use only this site, or the nearest to LAT,LON. Repeatable."),
]
Box = Annotated[
    str | None, _climate_option("--box", "S,N,W,E", "Use only the sites within these degrees.")
]
Start = Annotated[
    str | None,
    _climate_option("--start", "DATE", "The first day, like 2014-01-01; by default the data's."),
]
End = Annotated[str | None, _climate_option("--end", "DATE", "The last day.")]
Column = Annotated[
    list[str] | None,
    _climate_option(
        "--column",
        "ROLE=NAME",
        "Which column is temperature, minimum, maximum, rain, cases, date or site. Repeatable.",
    ),
]
Unit = Annotated[
    list[str] | None,
    _climate_option("--unit", "VARIABLE=UNIT", "Like temperature=F or rain=mm/month. Repeatable."),
]
Dates = Annotated[
    str | None, _climate_option("--dates", "ORDER", "day-first or month-first, for 01/02/2020.")
]
Fill = Annotated[
    str | None,
    _climate_option("--fill", "average-year", "Fill long gaps and extend a short record this way."),
]
Harmonics = Annotated[
    int | None, _climate_option("--harmonics", "COUNT", "Use a fit of this many harmonics a year.")
]
Trend = Annotated[bool, _climate_option("--trend", "", "Give that fit a trend.")]
Horizon = Annotated[
    float | None,
    _scenario_option(
        "--horizon", "DAYS", "The length of the plan. Alone, it stretches the intervals."
    ),
]
Intervals = Annotated[
    int | None,
    _scenario_option("--intervals", "COUNT", "How many equal intervals the schedule has."),
]
Draw = Annotated[
    list[str] | None,
    _scenario_option(
        "--draw",
        "NAME=DISTRIBUTION",
        "Draw a value at random: LOW:HIGH, normal:MEAN:SD, lognormal:MEDIAN:SD_OF_LOG, and so on. "
        "Repeatable.",
    ),
]
Draws = Annotated[int, _scenario_option("--draws", "COUNT", "How many draws; by default 256.")]
Seed = Annotated[int, _scenario_option("--seed", "NUMBER", "Fixes the draws; by default 0.")]
Discount = Annotated[
    float | None, _scenario_option("--discount", "RATE", "Discount costs at this rate a year.")
]
Out = Annotated[
    Path | None,
    option("Output", "--out", "RESULT", "Write a .nc or .csv file, or stream to a .zarr store."),
]
Report = Annotated[
    Path | None, option("Output", "--report", "PAGE.html", "Write a page to read and hand on.")
]
Json = Annotated[
    bool, option("Output", "--json", "", "Print one JSON object in place of the summary.")
]


def parse_box(text: str | None) -> tuple[float, ...] | None:
    """South, north, west and east."""
    return None if text is None else parse_numbers("--box", text, (4,))


def parse_fit(entries: list[str]) -> dict[str, tuple[float, ...] | None]:
    """Each name to fit, with its range if it has one."""
    pairs = by_name("--fit", "NAME", [entry if "=" in entry else f"{entry}=" for entry in entries])
    return {
        n: parse_numbers(f"--fit {n}", text, (2,)) if text else None for n, text in pairs.items()
    }


def parse_numbers(flag: str, text: str, counts: tuple[int, ...]) -> tuple[float, ...]:
    """Numbers between commas or colons."""
    parts = re.split("[,:]" if counts == (4,) else ":", text)
    if len(parts) not in counts:
        raise InputError(f"{flag} needs {' or '.join(map(str, counts))} numbers, not {text!r}.")
    return tuple(parse_number(flag, part) for part in parts)


def parse_set(entries: list[str] | None) -> dict[str, float]:
    """Each name's value."""
    pairs = by_name("--set", "NAME=VALUE", entries)
    return {name: parse_number(f"--set {name}", text) for name, text in pairs.items()}


def parse_vary(entries: list[str] | None) -> dict[str, tuple[float, float, int]]:
    """Each name's low value, high value and count."""
    ranges = {}
    for name, text in by_name("--vary", "NAME=LOW:HIGH:COUNT", entries).items():
        flag, parts = f"--vary {name}", text.split(":")
        if len(parts) != 3:
            raise InputError(f"{flag} needs LOW:HIGH:COUNT, like 0:4:5, not {text!r}.")
        low, high, count = (parse_number(flag, part) for part in parts)
        if count < 1 or count != int(count):
            raise InputError(f"{flag} needs a whole COUNT from 1 up, not {parts[2]!r}.")
        ranges[name] = (low, high, int(count))
    return ranges


def by_name(flag: str, form: str, entries: list[str] | None) -> dict[str, str]:
    """The text after `NAME=` in each entry."""
    pairs = {}
    for entry in entries or ():
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not name or not equals:
            raise InputError(f"{flag} needs {form}, not {entry!r}.")
        if name in pairs:
            raise InputError(f"{flag} gives {name} twice.")
        pairs[name] = text
    return pairs


def parse_number(flag: str, text: str) -> float:
    """One finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{flag} needs a finite number, not {text!r}.")
    return value
