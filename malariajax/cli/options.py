"""The options that commands share, and their parsing.

Each capitalised name is a type to annotate a command's parameter with, which makes it that option.
"""

import functools
import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from malariajax.errors import InputError


def option(panel: str, flag: str, metavar: str, text: str, **limits: Any) -> Any:
    """Return a Typer option, to annotate a parameter with.

    Args:
        panel: The title of the panel of the help that lists it.
        flag: What is typed, such as `--budget`.
        metavar: What the help shows for its value. It is empty for a flag without one.
        text: Its help.
        **limits: Typer's `min` and `max` for a number.
    """
    return typer.Option(
        flag,
        help=text,
        metavar=metavar or " ",  # With an empty one, Typer would choose its own.
        rich_help_panel=panel,
        show_default=False,
        **limits,
    )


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
    """Return the south, north, west and east of `--box`, or `None` if it was not given."""
    if text is None:
        return None
    return parse_numbers("--box", text, counts=(4,), separators=",:")


def parse_fit(entries: list[str]) -> dict[str, tuple[float, ...] | None]:
    """Return each name in `--fit NAME[=LOW:HIGH]` with its range, or with `None` if it has none."""
    assignments = [entry if "=" in entry else f"{entry}=" for entry in entries]
    ranges = {}
    for name, text in by_name("--fit", "NAME", assignments).items():
        ranges[name] = parse_numbers(f"--fit {name}", text, counts=(2,)) if text else None
    return ranges


def parse_set(entries: list[str] | None) -> dict[str, float]:
    """Return the value of each name in `--set NAME=VALUE`."""
    texts = by_name("--set", "NAME=VALUE", entries)
    return {name: parse_number(f"--set {name}", text) for name, text in texts.items()}


def parse_vary(entries: list[str] | None) -> dict[str, tuple[float, float, int]]:
    """Return the low value, high value and count of each name in `--vary NAME=LOW:HIGH:COUNT`."""
    ranges = {}
    for name, text in by_name("--vary", "NAME=LOW:HIGH:COUNT", entries).items():
        flag = f"--vary {name}"
        parts = text.split(":")
        if len(parts) != 3:
            raise InputError(f"{flag} needs LOW:HIGH:COUNT, like 0:4:5, not {text!r}.")
        low, high, count = (parse_number(flag, part) for part in parts)
        if count < 1 or count != int(count):
            raise InputError(f"{flag} needs a whole COUNT from 1 up, not {parts[2]!r}.")
        ranges[name] = (low, high, int(count))
    return ranges


def by_name(flag: str, form: str, entries: list[str] | None) -> dict[str, str]:
    """Split a repeatable option's entries `NAME=TEXT`, and return the texts by name.

    An error names the `flag`, and shows the `form` that an entry should have.
    """
    texts = {}
    for entry in entries or ():
        name, equals_sign, text = entry.partition("=")
        name = name.strip()
        if not name or not equals_sign:
            raise InputError(f"{flag} needs {form}, not {entry!r}.")
        if name in texts:
            raise InputError(f"{flag} gives {name} twice.")
        texts[name] = text.strip()
    return texts


def parse_numbers(
    flag: str, text: str, counts: tuple[int, ...], separators: str = ":"
) -> tuple[float, ...]:
    """Return the numbers in `text`, between any of the characters in `separators`.

    `counts` lists how many there may be. An error names the `flag`.
    """
    parts = re.split(f"[{separators}]", text)
    if len(parts) not in counts:
        allowed = " or ".join(map(str, counts))
        raise InputError(f"{flag} needs {allowed} numbers, not {text!r}.")
    return tuple(parse_number(flag, part) for part in parts)


def parse_number(flag: str, text: str) -> float:
    """Return the finite number in `text`, or raise an error that names the `flag`."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{flag} needs a finite number, not {text!r}.")
    return value
