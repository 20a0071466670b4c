"""Describes the public interface as JSON.

`python -m tests.interface > tests/released/COMMIT.json` pins it. Add a file at a release, and
never rewrite one.
"""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import pkgutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import malariajax as mj
from malariajax.cli import main as cli

# Classes that the manual gives by their modules.
BY_PATH = [
    "malariajax.analysis.reproduction.Reproduction",
    "malariajax.analysis.equilibria.Equilibria",
    "malariajax.analysis.bifurcation.Bifurcation",
    "malariajax.analysis.elimination.Elimination",
    "malariajax.calibration.prevalence.Fitted",
    "malariajax.control.best_found.BestFound",
]
COMMANDS_WITH_JSON = [
    "presets",
    "presets osman",
    "solve osman --vary b=0.3:0.4:2",
    "solve osman --budget 20",
    "solve osman --vary b=0.3:0.4:2 --shared",
    "simulate osman",
    "analyze osman",
    "compare osman",
    "compare osman --vary b=0.3:0.4:2",
    "allocate osman --scenarios sites.csv --budget 50",
    "icer strategies.csv",
    "climate climate.csv",
    "calibrate district --climate climate.csv --observed seen.csv",
    "calibrate district --climate climate.csv --cases cases.csv --starts 1 --spin-up 100",
    "papers osman",
    "presets programme",
    "solve osman --yearly-budget 20",
    "solve osman --free-horizon 50:150",
    "evaluate places.csv rounds.csv",
    "evaluate places.csv rounds.csv --vary rain_scale=0.8:1.2:2",
    "plan places.csv --budget 2e5 --interventions smc",
]


def names():
    """Each public name, with its arguments and its members."""
    paths = [f"malariajax.{name}" for name in mj.__all__ if name != "plot"]
    paths += [f"malariajax.plot.{name}" for name in mj.plot.__all__]
    return {path: describe(path) for path in sorted(paths + BY_PATH)}


def describe(path):
    thing = pkgutil.resolve_name(path)
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    if issubclass(thing, enum.Enum):
        return {"values": {member.name: member.value for member in thing}}
    if issubclass(thing, Exception):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    members = {name: getattr(thing, name, None) for name in dir(thing)}
    if dataclasses.is_dataclass(thing):
        members |= {field.name: None for field in dataclasses.fields(thing)}
    return {
        "arguments": arguments(thing.__init__ if dataclasses.is_dataclass(thing) else thing),
        "members": {
            name: arguments(member) if inspect.isfunction(member) else None
            for name, member in sorted(members.items())
            if not name.startswith("_")
        },
    }


def arguments(function):
    """Each as `name kind`, with `= default` if it has one."""
    default = lambda p: "" if p.default is p.empty else f" = {p.default!r}"
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name.lower()}{default(p)}" for p in found]


def flags():
    """Each command's arguments and flags, with their defaults."""
    commands = typer.main.get_command(cli.app).commands
    return {
        name: {flag: str(p.default) for p in command.params for flag in p.opts + p.secondary_opts}
        for name, command in sorted(commands.items())
    }


def json_keys(line):
    """The path to every key that a command prints."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write_inputs()
        with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
            cli.main([*line.split(), "--json"])
    return sorted(set(_paths(json.loads(printed.getvalue()))))


def _paths(value, path=""):
    if isinstance(value, dict):
        for key, entry in value.items():
            yield f"{path}/{key}"
            yield from _paths(entry, f"{path}/{key}")
    elif isinstance(value, list):
        for entry in value:
            yield from _paths(entry, path)


def _write_inputs():
    months = pd.date_range("2014-01-01", "2018-12-01", freq="MS")
    season = np.cos(np.arange(len(months)) * np.pi / 6)
    climate = {"site": "A", "date": months, "temp_c": 24 + season, "rain_mm": 130 - 90 * season}
    pd.DataFrame(climate).to_csv("climate.csv", index=False)
    cases = {"site": "A", "date": months[-24:], "cases": (40 - 25 * season[-24:]).round()}
    pd.DataFrame(cases).to_csv("cases.csv", index=False)
    Path("seen.csv").write_text("site,prevalence\nA,0.1\n")
    Path("sites.csv").write_text("name,population,b\nA,100,0.3\nB,300,0.5\n")
    Path("places.csv").write_text("site,population,prevalence\nA,1e5,0.3\nB,2e5,0.1\n")
    Path("rounds.csv").write_text("site,date,product,coverage\nA,2027-05,pbo,0.6\n")
    Path("strategies.csv").write_text("strategy,cost,effect\na,0,0\nb,9,1\nc,10,2\n")


if __name__ == "__main__":
    keys = {line: json_keys(line) for line in COMMANDS_WITH_JSON}
    print(json.dumps({"names": names(), "flags": flags(), "json": keys}, indent=1))
