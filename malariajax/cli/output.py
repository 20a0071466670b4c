"""Handing a result to the user: as a summary or as JSON, and as a page."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from malariajax.cli import terminal
from malariajax.control.status import explain
from malariajax.files.results.formats import check_destination
from malariajax.labelled.axes import summaries
from malariajax.results import summary, tables
from malariajax.results.digest import Digest
from malariajax.results.kind import kind_of
from malariajax.text import plain

if TYPE_CHECKING:
    import xarray as xr

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_MOST_ROWS, _ROWS_OF_A_SAMPLE = 60, 21


@dataclass(frozen=True)
class Output:
    """What `--report` and `--json` ask for."""

    report: Path | None
    as_json: bool

    def __post_init__(self):
        if self.report:
            check_destination(self.report, endings=(".html", ".htm"))

    def show(self, digest: Digest, content: dict[str, Any]) -> None:
        """Print the digest, or the JSON and then the failures."""
        if self.as_json:
            terminal.print_json(content)
            terminal.print_failures(digest, terminal.console(stderr=True))
        else:
            terminal.print_digest(digest, terminal.console())

    def write_page(self, digest: Digest) -> None:
        """Write the digest's page, if one is wanted."""
        if self.report:
            from malariajax.report.page import write_page

            write_page(digest, self.report)
            self.wrote(self.report)

    def wrote(self, path: Path | None, advice: str = "") -> None:
        """Say that a file was written."""
        if path:
            terminal.console(stderr=self.as_json).print(plain(f"Wrote {path}.{advice}"))

    def present(self, result: "xr.Dataset", *written: Path | None) -> int:
        """Show a run's result and write its page. Returns the exit status."""
        rows = _MOST_ROWS if result.sizes["scenario"] <= _MOST_ROWS else _ROWS_OF_A_SAMPLE
        digest = summary.summarise(result, summary.sample(result), rows)
        self.show(digest, _as_object(result) if self.as_json else {})
        if self.report:
            from malariajax.report.page import write_report

            write_report(result, self.report)
        for path in (*written, self.report):
            self.wrote(path)
        return 0 if result["converged"].all() else SOME_FAILED


def _as_object(result: "xr.Dataset") -> dict[str, Any]:
    """Each variable that has no axis of time. An axis with names becomes an object."""
    content = {str(name): tables.nested(v.compute()) for name, v in summaries(result).items()}
    messages = explain(result["status"].values, result["tried"].values if "tried" in result else 0)
    content |= {"message": messages, "scenarios": tables.labels(result)}
    content |= {key: result.attrs[key] for key in ("start", "backend") if key in result.attrs}
    return content | dict(kind_of(result).json(result))
