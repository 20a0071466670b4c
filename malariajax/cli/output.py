"""Handing a result to the user: as a summary or as JSON, and as a page.

A *result* is an xarray dataset with an axis of scenarios. Its *digest* is what is worth saying of
it: a title, findings, tables and failures. A *page* is an HTML report.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from malariajax.cli import options, terminal
from malariajax.control.status import explain
from malariajax.files.results.formats import check_destination
from malariajax.labelled.axes import summaries
from malariajax.results import summary, tables
from malariajax.results.digest import Digest
from malariajax.results.kind import kind_of
from malariajax.text import plain

if TYPE_CHECKING:
    import xarray as xr

# Exit statuses. The last is the shell's convention for Ctrl-C: 128 plus the number of SIGINT.
SOME_FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# The terminal lists every scenario up to the first number. Of more, it lists a short sample.
_MAX_ROWS_LISTED = 60
_ROWS_OF_A_SAMPLE = 21


@dataclass(frozen=True)
class Output:
    """What `--report` and `--json` ask for.

    Attributes:
        report: Where to write a page, if anywhere.
        as_json: Whether standard output is to hold one JSON object, and nothing else.
    """

    report: Path | None
    as_json: bool

    def __post_init__(self):
        if self.report:
            check_destination(self.report, endings=(".html", ".htm"))

    def show(self, digest: Digest, content: dict[str, Any]) -> None:
        """Print the digest; or with `--json`, print `content` and put the failures on stderr."""
        if self.as_json:
            terminal.print_json(content)
            terminal.print_failures(digest, terminal.console(stderr=True))
        else:
            terminal.print_digest(digest, terminal.console())

    def write_page(self, digest: Digest) -> None:
        """Write the digest's page, if one is wanted."""
        if self.report:
            from malariajax.report.page import write_page  # It loads Matplotlib, which is slow.

            write_page(digest, self.report)
            self.announce_file(self.report)

    def announce_file(self, path: Path | None, advice: str = "") -> None:
        """Say that a file was written, unless `path` is `None`."""
        if path:
            console = terminal.console(stderr=self.as_json)
            console.print(plain(f"Wrote {path}.{advice}"))

    def present(self, result: "xr.Dataset", *written: Path | None) -> int:
        """Show a run's result, write its page, and name the files already `written`.

        Returns the exit status.
        """
        is_short = result.sizes["scenario"] <= _MAX_ROWS_LISTED
        rows = _MAX_ROWS_LISTED if is_short else _ROWS_OF_A_SAMPLE
        # `sample` reads the variables with no axis of time, and thins very many scenarios.
        digest = summary.summarise(result, summary.sample(result), rows)
        # The JSON holds every scenario, however many there are, so it is built only if wanted.
        content = _result_as_json(result) if self.as_json else {}
        self.show(digest, content)
        if self.report:
            from malariajax.report.page import write_report  # It loads Matplotlib, which is slow.

            write_report(result, self.report)
        for path in (*written, self.report):
            self.announce_file(path)
        return exit_status_of(result)


def output_options(report: options.Report = None, as_json: options.Json = False) -> Output:
    """Return the `Output` that `--report` and `--json` ask for."""
    return Output(report, as_json)


def exit_status_of(result: "xr.Dataset") -> int:
    """Return 0 if every scenario converged, and else `SOME_FAILED`."""
    return 0 if result["converged"].all() else SOME_FAILED


def _result_as_json(result: "xr.Dataset") -> dict[str, Any]:
    """What `--json` prints: each variable without an axis of time, the messages and the labels."""
    content = {}
    for name, variable in summaries(result).items():
        content[str(name)] = tables.as_json(variable.compute())
    # `tried` has bit flags for what the solver tried beyond a first solve, and 0 for nothing.
    remedies_tried = result["tried"].values if "tried" in result else 0
    content["message"] = explain(result["status"].values, remedies_tried)
    content["scenarios"] = tables.scenario_labels(result)
    for name in ("start", "backend"):
        if name in result.attrs:
            content[name] = result.attrs[name]
    content.update(kind_of(result).json(result))  # Such as a comparison's ranking.
    return content
