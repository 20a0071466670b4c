"""A study file: the command line's options in TOML. docs/command-line.md describes the format."""

import sys
import tomllib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from malariajax.errors import InputError, require_known

FORMAT_VERSION = 1

_PATHS = ("scenarios", "climate", "cases", "observed", "out", "report", "plan", "constraints")
_PATHS += ("promised", "own-interventions")
_OF_SITES = ("evaluate", "plan")
# Options that a reader could wrongly take to be in force for a command that lacks them.
_LIMITS = ("budget", "yearly-budget", "stock", "ceiling", "floor", "equality", "free-horizon")
_LIMITS += ("constraints", "burden-only", "calendar", "discount", "draw")

Flags = Mapping[str, Any]
"""A command's options, by name without the dashes."""


def expand(arguments: list[str], commands: Mapping[str, Flags]) -> list[str]:
    """Replace a study file among the arguments by what it says. Options typed beside it win."""
    files = [a for a in arguments[1:] if a.lower().endswith(".toml") and "=" not in a]
    if not files or "scenarios" not in commands.get(arguments[0], ()):
        return arguments
    (command, *typed), path = arguments, Path(files[0])
    typed.remove(files[0])
    try:
        content = _load(path)
        source, sites = str(content.pop("preset")), content.pop("sites", None)
        if command in _OF_SITES and (source != "programme" or not sites):
            raise InputError(f'{command} needs preset = "programme" and sites = "TABLE".')
        sections = {
            name: _dashed(content.pop(name))
            for name in commands
            if isinstance(content.get(name), dict)
        }
        for key in content:
            require_known("key", key, {flag: None for flags in commands.values() for flag in flags})
        for name, section in sections.items():
            for key in section:
                require_known(f"key in [{name}]", key, commands[name])
        chosen = {k: v for k, v in content.items() if k in commands[command]} | sections.get(
            command, {}
        )
        misleading = _LIMITS + ("plan", "promised") * (command == "evaluate")
        if unused := [key for key in content if key in misleading and key not in chosen]:
            print(f"{command} does not use the study's {', '.join(unused)}.", file=sys.stderr)
        if any(e.startswith("budget=") for f in ("--set", "--vary") for e in _typed_for(f, typed)):
            chosen.pop("budget", None)
        words = [
            w for k, v in chosen.items() for w in _words(k, v, commands[command][k], path, typed)
        ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if command in _OF_SITES and sites == "example":
        source = sites
    elif command in _OF_SITES or ".py" in source:
        source = str(path.parent / (str(sites) if command in _OF_SITES else source))
    return [command, source, *words, *typed]


def _load(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        content = tomllib.loads(raw.decode("utf-16" if b"\0" in raw[:4] else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"This is not TOML in UTF-8: {error}.") from None
    version = content.pop("version", None)
    if version is None or "preset" not in content:
        raise InputError(f'It must begin with version = {FORMAT_VERSION} and preset = "NAME".')
    if version != FORMAT_VERSION:
        raise InputError(f"Its version is {version!r}; this release reads {FORMAT_VERSION}.")
    return _dashed(content)


def _dashed(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("_", "-"): value for key, value in table.items()}


def _words(key: str, value: Any, option: Any, path: Path, typed: list[str]) -> list[str]:
    flag = f"--{key}"
    if option.is_flag != isinstance(value, bool):
        raise InputError(f"{key} must {'' if option.is_flag else 'not '}be true or false.")
    if option.is_flag:
        return [flag] * value
    if isinstance(value, dict):
        rivals = ("--set", "--vary", "--draw") if key in ("set", "vary", "draw") else (flag,)
        names = {entry.partition("=")[0] for rival in rivals for entry in _typed_for(rival, typed)}
        entries = [f"{n}={_joined(v, ':')}" for n, v in value.items() if n not in names]
    elif _typed_for(flag, typed):
        return []
    elif option.multiple:
        entries = [_joined(entry, "+") for entry in (value if isinstance(value, list) else [value])]
    else:
        entries = [_joined(value, ":" if key == "reporting" else ",")]
    if key == "future-climate":
        entries = ["+".join(str(path.parent / name) for name in e.split("+")) for e in entries]
    return [f"{flag}={path.parent / entry if key in _PATHS else entry}" for entry in entries]


def _typed_for(flag: str, typed: list[str]) -> list[str]:
    spaced = [value for word, value in pairwise(typed) if word == flag]
    return spaced + [word.removeprefix(f"{flag}=") for word in typed if word.startswith(f"{flag}=")]


def _joined(value: object, separator: str) -> str:
    return separator.join(map(str, value)) if isinstance(value, list) else str(value)
