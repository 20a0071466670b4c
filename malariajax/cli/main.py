"""The command line: its commands, and how it ends."""

import atexit
import gc
import importlib
import io
import os
import pkgutil
import sys
import warnings
from typing import Annotated, Any

import typer

import malariajax
from malariajax.cli import commands, study_file, terminal
from malariajax.cli.output import BAD_INPUT, INTERRUPTED
from malariajax.errors import InputError
from malariajax.text import plain

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def _add_commands() -> None:
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    modules = {name: importlib.import_module(f"{commands.__name__}.{name}") for name in names}
    for name, module in sorted(modules.items(), key=lambda pair: pair[1].PLACE):
        app.command(epilog=f"Example: malariajax {name} {module.EXAMPLE}")(getattr(module, name))


_add_commands()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"malariajax {malariajax.__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find when and how hard to use nets, spraying, treatment and vaccines against malaria.

    Exit status: 0 if every scenario converged, 1 if some did not, 2 for bad input.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A site's name may be outside the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        _start_quickly(sys.argv[1:])
        warnings.showwarning = lambda message, *_, **__: terminal.print_notes([str(message)])
    status = _status_of(sys.argv[1:] if arguments is None else arguments)
    if status == INTERRUPTED and arguments is None:
        sys.stderr.flush()
        os._exit(status)  # A normal exit would wait for the chunks in flight.
    sys.exit(status)


def _start_quickly(words: list[str]) -> None:
    """Loading libraries is most of a short command. These settings suit only its own process."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Or Python would search all their objects for garbage as it ends.
    # xarray loads Dask wherever it is installed. Only a cluster or a user's own file can need it.
    if not any(mark in word.lower() for word in words for mark in ("--scheduler", ".py", ".toml")):
        sys.modules.setdefault("dask", None)  # pyright: ignore[reportArgumentType]


def _status_of(arguments: list[str]) -> int:
    group: Any = typer.main.get_command(app)
    flags = {
        name: {flag[2:]: p for p in command.params for flag in p.opts if flag.startswith("--")}
        for name, command in group.commands.items()
    }
    try:
        words = study_file.expand(arguments, flags) or ["--help"]
        return group.main(words, prog_name="malariajax", standalone_mode=False) or 0
    except InputError as error:
        complaint = str(error)
    except Exception as error:
        # Typer exports no base class for its mistakes of usage.
        if not hasattr(error, "format_message"):
            raise
        complaint = " ".join(error.format_message().split())  # pyright: ignore[reportAttributeAccessIssue]
    print(f"Error: {plain(complaint)}", file=sys.stderr)
    return BAD_INPUT
