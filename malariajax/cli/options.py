"""The options that commands share, and their parsing."""

import functools
import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from malariajax.errors import InputError
from malariajax.runs.study import Study, split_strategy


def _scenario_option(flag: str, metavar: str, text: str) -> object:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="Scenarios", show_default=False
    )


Source = Annotated[
    str,
    typer.Argument(
        metavar="PRESET", help="A name from `malariajax presets`, or my_model.py:problem."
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
        "A CSV file with one row a scenario. Its columns are names that --set takes, and "
        "perhaps name, controls and site.",
    ),
]
Climate = Annotated[
    list[Path] | None,
    _scenario_option(
        "--climate", "FILE", "A CSV file of site, date, temperature and rain. Repeatable."
    ),
]
Site = Annotated[
    list[str] | None,
    _scenario_option("--site", "NAME", "Use only this site of the climate. Repeatable."),
]
Start = Annotated[
    str | None,
    _scenario_option(
        "--start", "DATE", "The first day, like 2014-01-01; by default the climate's."
    ),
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
    start: Start = None,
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
        start,
        horizon,
        intervals,
    )


def _parse_set(entries: list[str] | None) -> dict[str, float]:
    pairs = _by_name("--set", "NAME=VALUE", entries)
    return {name: _number(f"--set {name}", text) for name, text in pairs.items()}


def _parse_vary(entries: list[str] | None) -> dict[str, tuple[float, float, int]]:
    ranges = {}
    for name, text in _by_name("--vary", "NAME=LOW:HIGH:COUNT", entries).items():
        option, parts = f"--vary {name}", text.split(":")
        if len(parts) != 3:
            raise InputError(f"{option} needs LOW:HIGH:COUNT, like 0:4:5, not {text!r}.")
        low, high, count = (_number(option, part) for part in parts)
        if count < 1 or count != int(count):
            raise InputError(f"{option} needs a whole COUNT from 1 up, not {parts[2]!r}.")
        ranges[name] = (low, high, int(count))
    return ranges


def _by_name(flag: str, form: str, entries: list[str] | None) -> dict[str, str]:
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
