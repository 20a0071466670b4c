"""`malariajax papers`: the source papers' values beside ours."""

from typing import Annotated

import typer

import malariajax as mj
from malariajax.cli import bundles, terminal
from malariajax.cli.output import Output
from malariajax.errors import require_known
from malariajax.papers import PAPERS, lines

PLACE = 110
EXAMPLE = "osman"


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
    rows_by_title = {}
    content = {}
    for name in names or PAPERS:
        title = PAPERS[name]
        with terminal.busy(f"Rerunning {title}"):
            rows = lines.rerun(name)  # One for each value or claim that is compared.
        rows_by_title[title] = rows
        content[name] = [row._asdict() for row in rows]
    digest = lines.digest(rows_by_title)
    output.show(digest, content)
    output.write_page(digest)
