"""A study file: the command line's options in TOML. docs/command-line.md describes the format.

The file is rewritten as arguments, so that its values are parsed and checked just as typed ones.

Throughout, `typed` holds the arguments that were typed beside the file. A *general* key is at the
file's top level, and is for any command that has that option. A *section* is a table named for one
command, like `[solve]`.
"""

import sys
import tomllib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from malariajax.errors import InputError, require_known

FORMAT_VERSION = 1

# The commands whose first argument is a table of sites, and not a preset.
_SITE_COMMANDS = ("evaluate", "plan")
# The options that name files, which in a study file are relative to its folder.
_PATH_OPTIONS = (
    "scenarios",
    "climate",
    "cases",
    "observed",
    "out",
    "report",
    "plan",
    "constraints",
    "promised",
    "own-interventions",
)
# Options that a reader could wrongly take to be in force for a command that lacks them.
_MISLEADING_IF_UNUSED = (
    "budget",
    "yearly-budget",
    "stock",
    "ceiling",
    "floor",
    "equality",
    "free-horizon",
    "constraints",
    "burden-only",
    "calendar",
    "discount",
    "draw",
)
# A name gets its values from only one of these, so typing it for one overrides it in all.
_VALUE_OPTIONS = ("set", "vary", "draw")

Options = Mapping[str, Any]
"""A command's Typer options, by name without the dashes."""


def expand(arguments: list[str], commands: Mapping[str, Options]) -> list[str]:
    """Return the arguments with a study file among them replaced by what it says.

    Options that are typed beside the file win. `commands` has the options of every command.
    """
    # A word with "=" is an option's value, as in `--column site=a.toml`, and not a study file.
    files = [word for word in arguments[1:] if word.lower().endswith(".toml") and "=" not in word]
    if not files:
        return arguments
    command, *typed = arguments
    # The commands that take a study file are those that have `--scenarios`.
    takes_a_study = "scenarios" in commands.get(command, ())
    if not takes_a_study:
        return arguments

    typed.remove(files[0])
    path = Path(files[0])
    try:
        content = _load(path)
        first_argument = _pop_first_argument(content, command, path.parent)
        settings = _settings_for(command, content, commands)
        # A budget typed as a scenario's value takes the place of the file's `budget`.
        if "budget" in _names_typed_for(("set", "vary"), typed):
            settings.pop("budget", None)
        from_file = []
        for key, value in settings.items():
            from_file += _as_arguments(key, value, commands[command][key], path.parent, typed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return [command, first_argument, *from_file, *typed]


def _load(path: Path) -> dict[str, Any]:
    """The content of a study file, with its version checked and removed."""
    try:
        raw = path.read_bytes()
        # Some Windows tools write UTF-16, in which every ASCII character has a zero byte.
        encoding = "utf-16" if b"\0" in raw[:4] else "utf-8-sig"
        content = tomllib.loads(raw.decode(encoding))
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"This is not TOML in UTF-8: {error}.") from None
    version = content.pop("version", None)
    if version is None or "preset" not in content:
        raise InputError(f'It must begin with version = {FORMAT_VERSION} and preset = "NAME".')
    if version != FORMAT_VERSION:
        raise InputError(f"Its version is {version!r}; this release reads {FORMAT_VERSION}.")
    return _with_dashed_keys(content)


def _with_dashed_keys(table: dict[str, Any]) -> dict[str, Any]:
    """A TOML table with keys like `max_steps` spelled as their flags are, `max-steps`."""
    return {key.replace("_", "-"): value for key, value in table.items()}


def _pop_first_argument(content: dict[str, Any], command: str, folder: Path) -> str:
    """Remove `preset` and `sites` from a file's content, and return the one the command takes."""
    preset = str(content.pop("preset"))
    sites = content.pop("sites", None)
    if command not in _SITE_COMMANDS:
        is_users_file = ".py" in preset
        return str(folder / preset) if is_users_file else preset
    if preset != "programme" or not sites:
        raise InputError(f'{command} needs preset = "programme" and sites = "TABLE".')
    if sites == "example":  # The built-in table.
        return sites
    return str(folder / str(sites))


def _settings_for(
    command: str, content: dict[str, Any], commands: Mapping[str, Options]
) -> dict[str, Any]:
    """The file's general keys that `command` has options for, and those in its own section."""
    general = dict(content)
    sections = {}
    for name in commands:
        # `climate` and `plan` are both commands and options. Only a table is a section.
        if isinstance(general.get(name), dict):
            sections[name] = _with_dashed_keys(general.pop(name))
    _check_keys(general, sections, commands)

    settings = {key: value for key, value in general.items() if key in commands[command]}
    settings |= sections.get(command, {})
    _note_unused_keys(command, [key for key in general if key not in settings])
    return settings


def _check_keys(
    general: dict[str, Any], sections: dict[str, dict[str, Any]], commands: Mapping[str, Options]
) -> None:
    """Raise unless some command knows each general key, and each section's command its keys."""
    options_of_any_command = {}
    for options in commands.values():
        options_of_any_command.update(options)
    for key in general:
        require_known("key", key, options_of_any_command)
    for command, section in sections.items():
        for key in section:
            require_known(f"key in [{command}]", key, commands[command])


def _note_unused_keys(command: str, unused_keys: list[str]) -> None:
    """Name on standard error those unused keys that a reader might think are in force."""
    misleading = _MISLEADING_IF_UNUSED
    if command == "evaluate":  # It simulates only the plan that is given as its argument.
        misleading += ("plan", "promised")
    noted = [key for key in unused_keys if key in misleading]
    if noted:
        print(f"{command} does not use the study's {', '.join(noted)}.", file=sys.stderr)


def _as_arguments(key: str, value: Any, option: Any, folder: Path, typed: list[str]) -> list[str]:
    """The arguments that give one setting of the file, less what is `typed` beside the file."""
    is_boolean = isinstance(value, bool)
    if option.is_flag:
        if not is_boolean:
            raise InputError(f"{key} must be true or false.")
        return [f"--{key}"] if value else []
    if is_boolean:
        raise InputError(f"{key} must not be true or false.")

    texts = _as_texts(key, value, option, typed)
    return [f"--{key}={_with_paths_from(folder, key, text)}" for text in texts]


def _as_texts(key: str, value: Any, option: Any, typed: list[str]) -> list[str]:
    """A setting's value as it would be typed: one text for each use of its flag.

    There is none for what is `typed` too. `option` is Typer's option for `key`.
    """
    if isinstance(value, dict):  # A table such as [set] is overridden name by name.
        rival_keys = _VALUE_OPTIONS if key in _VALUE_OPTIONS else (key,)
        overridden = _names_typed_for(rival_keys, typed)
        return [
            f"{name}={_joined(entry, ':')}"
            for name, entry in value.items()
            if name not in overridden
        ]
    if _typed_for(key, typed):
        return []
    if option.multiple:  # A list repeats the flag, and a list within it reads like nets+spray.
        entries = value if isinstance(value, list) else [value]
        return [_joined(entry, "+") for entry in entries]
    # A list is one value, like `--controls A,B`. But `--reporting` takes LOW:HIGH.
    separator = ":" if key == "reporting" else ","
    return [_joined(value, separator)]


def _with_paths_from(folder: Path, key: str, text: str) -> str:
    """An option's text, with any files that it names taken to be relative to `folder`."""
    if key == "future-climate":
        return "+".join(str(folder / name) for name in text.split("+"))
    if key in _PATH_OPTIONS:
        return str(folder / text)
    return text


def _names_typed_for(keys: tuple[str, ...], typed: list[str]) -> set[str]:
    """The names in the entries `NAME=...` that are typed for any of these options."""
    names = set()
    for key in keys:
        for entry in _typed_for(key, typed):
            name, _, _ = entry.partition("=")
            names.add(name)
    return names


def _typed_for(key: str, typed: list[str]) -> list[str]:
    """The values that are typed for an option, as `--key VALUE` or as `--key=VALUE`."""
    flag = f"--{key}"
    separate = [value for word, value in pairwise(typed) if word == flag]
    attached = [word.removeprefix(f"{flag}=") for word in typed if word.startswith(f"{flag}=")]
    return separate + attached


def _joined(value: object, separator: str) -> str:
    """A list's entries with `separator` between them, or any other value as text."""
    return separator.join(map(str, value)) if isinstance(value, list) else str(value)
