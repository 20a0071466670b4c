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

# Importing libraries makes many objects and little garbage, so collections can be far rarer than
# Python's default. The value is empirical.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# Only a cluster or a user's own code can need Dask, and a study file may name either.
_SIGNS_OF_NEEDING_DASK = ("--scheduler", ".py", ".toml")


def _add_commands() -> None:
    """Register the command in each file of `commands`. The help lists them by their `PLACE`."""
    modules = {}
    for entry in pkgutil.iter_modules(commands.__path__):
        modules[entry.name] = importlib.import_module(f"{commands.__name__}.{entry.name}")
    for name in sorted(modules, key=lambda name: modules[name].PLACE):
        module = modules[name]
        register = app.command(epilog=f"Example: malariajax {name} {module.EXAMPLE}")
        register(getattr(module, name))


_add_commands()


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"malariajax {malariajax.__version__}")
        raise typer.Exit


# Typer takes the program's own help and options from this function.
@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find when and how hard to use nets, spraying, treatment and vaccines against malaria.

    Exit status: 0 if every scenario converged, 1 if some did not, 2 for bad input.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit with its status.

    Without `arguments` it takes those of the process, and may then change process-wide settings.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # A site's name may be outside the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    owns_process = arguments is None
    if owns_process:
        arguments = sys.argv[1:]
        _speed_up_start(arguments)
        warnings.showwarning = _print_warning

    status = _run_command(arguments)
    if status == INTERRUPTED and owns_process:
        sys.stderr.flush()
        os._exit(status)  # A normal exit would wait for the threads that are still computing.
    sys.exit(status)


def _print_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning as a plain note, without the file and line that it came from."""
    terminal.print_notes([str(message)])


def _speed_up_start(arguments: list[str]) -> None:
    """Cut the time spent on loading libraries, which is most of a short command."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Or Python would search all their objects for garbage as it ends.
    command_line = " ".join(arguments).lower()
    may_need_dask = any(sign in command_line for sign in _SIGNS_OF_NEEDING_DASK)
    if not may_need_dask:
        # xarray loads Dask wherever it is installed. This entry makes it seem not to be.
        sys.modules.setdefault("dask", None)  # pyright: ignore[reportArgumentType]


def _run_command(arguments: list[str]) -> int:
    """Run a command, and return its exit status. Bad input is reported in one line."""
    group: Any = typer.main.get_command(app)
    options_by_command = {name: _long_options(command) for name, command in group.commands.items()}
    try:
        # A .toml file among the arguments is replaced by the options that it holds.
        arguments = study_file.expand(arguments, options_by_command) or ["--help"]
        # Unless standalone, Typer returns the exit status, also for Ctrl-C, and raises its errors.
        status = group.main(arguments, prog_name="malariajax", standalone_mode=False)
        return status or 0
    except InputError as error:
        complaint = str(error)
    except Exception as error:
        # Typer exports no base class for its mistakes of usage, so they are known by this method.
        if not hasattr(error, "format_message"):
            raise
        message = error.format_message()  # pyright: ignore[reportAttributeAccessIssue]
        complaint = " ".join(message.split())
    print(f"Error: {plain(complaint)}", file=sys.stderr)
    return BAD_INPUT


def _long_options(command: Any) -> study_file.Options:
    """A Typer command's options, by their long flags without the leading dashes."""
    options = {}
    for parameter in command.params:
        for flag in parameter.opts:
            if flag.startswith("--"):
                options[flag.removeprefix("--")] = parameter
    return options
