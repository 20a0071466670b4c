"""The options that commands share, and their parsing."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from malariajax.errors import InputError
from malariajax.runs.study import Study, split_strategy


def _option(panel: str, flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_scenario_option = functools.partial(_option, "Scenarios")
_climate_option = functools.partial(_option, "Climate")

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
Trend = Annotated[
    bool, typer.Option("--trend", help="Give that fit a trend.", rich_help_panel="Climate")
]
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
Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="FILE",
        help="Write the results to a .nc or .csv file.",
        rich_help_panel="Output",
    ),
]
Json = Annotated[
    bool,
    typer.Option(
        "--json", help="Print one JSON object in place of the summary.", rich_help_panel="Output"
    ),
]


def with_study(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the scenario options, which reach it as one `Study`, its first argument."""
    shared = inspect.signature(_study).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        command(_study(**{name: given.pop(name) for name in shared}), **given)

    wrapped.__signature__ = inspect.Signature([*shared.values(), *own])  # type: ignore
    wrapped.__annotations__ = _study.__annotations__ | command.__annotations__
    del wrapped.__annotations__["study"]
    return wrapped


def _study(
    source: Source,
    controls: Controls = None,
    values: Set = None,
    ranges: Vary = None,
    scenarios: Scenarios = None,
    climate: Climate = None,
    sites: Site = None,
    box: Box = None,
    start: Start = None,
    columns: Column = None,
    units: Unit = None,
    dates: Dates = None,
    fill: Fill = None,
    harmonics: Harmonics = None,
    trend: Trend = False,
    horizon: Horizon = None,
    intervals: Intervals = None,
) -> Study:
    return Study(
        source,
        None if controls is None else split_strategy(controls),
        _parse_set(values),
        _parse_vary(ranges),
        scenarios,
        tuple(climate or ()),
        tuple(sites or ()),
        parse_box(box),
        by_name("--column", "ROLE=NAME", columns),
        by_name("--unit", "VARIABLE=UNIT", units),
        dates,
        fill,
        harmonics,
        trend,
        start,
        horizon,
        intervals,
    )


def parse_box(text: str | None) -> tuple[float, ...] | None:
    """South, north, west and east."""
    return None if text is None else parse_numbers("--box", text, (4,))


def parse_fit(entries: list[str]) -> dict[str, tuple[float, ...] | None]:
    """Each name to fit, with its range if it has one."""
    pairs = by_name("--fit", "NAME", [entry if "=" in entry else f"{entry}=" for entry in entries])
    return {
        n: parse_numbers(f"--fit {n}", text, (2,)) if text else None for n, text in pairs.items()
    }


def parse_numbers(option: str, text: str, counts: tuple[int, ...]) -> tuple[float, ...]:
    """Numbers between commas or colons."""
    parts = re.split("[,:]" if counts == (4,) else ":", text)
    if len(parts) not in counts:
        raise InputError(f"{option} needs {' or '.join(map(str, counts))} numbers, not {text!r}.")
    return tuple(_number(option, part) for part in parts)


def _parse_set(entries: list[str] | None) -> dict[str, float]:
    pairs = by_name("--set", "NAME=VALUE", entries)
    return {name: _number(f"--set {name}", text) for name, text in pairs.items()}


def _parse_vary(entries: list[str] | None) -> dict[str, tuple[float, float, int]]:
    ranges = {}
    for name, text in by_name("--vary", "NAME=LOW:HIGH:COUNT", entries).items():
        option, parts = f"--vary {name}", text.split(":")
        if len(parts) != 3:
            raise InputError(f"{option} needs LOW:HIGH:COUNT, like 0:4:5, not {text!r}.")
        low, high, count = (_number(option, part) for part in parts)
        if count < 1 or count != int(count):
            raise InputError(f"{option} needs a whole COUNT from 1 up, not {parts[2]!r}.")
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


def _number(option: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{option} needs a finite number, not {text!r}.")
    return value
