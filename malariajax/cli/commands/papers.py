"""`malariajax papers`."""

from typing import Annotated

import typer

import malariajax as mj
from malariajax.cli import bundles, terminal
from malariajax.cli.output import Output
from malariajax.errors import require_known
from malariajax.papers import PAPERS, lines

PLACE, EXAMPLE = 110, "osman"


@bundles.bundling
def papers(
    output: Output,
    names: Annotated[
        list[str] | None, typer.Argument(help=f"Any of {', '.join(PAPERS)}; by default all.")
    ] = None,
) -> None:
    """Rerun the source papers' studies, and print their values beside ours."""
    for name in names or ():
        require_known("paper", name, PAPERS)
    mj.configure()
    found = {}
    for name in names or PAPERS:
        with terminal.busy(f"Rerunning {PAPERS[name]}"):
            found[name] = lines.rerun(name)
    digest = lines.digest({PAPERS[name]: rows for name, rows in found.items()})
    output.show(digest, {name: [row._asdict() for row in rows] for name, rows in found.items()})
    output.write_page(digest)
