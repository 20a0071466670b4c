"""Joining files of different variables whose places differ, by position."""

from dataclasses import replace

import numpy as np

from malariajax.climate.record import Climate
from malariajax.errors import InputError
from malariajax.files.series.sheet import Sheet


def on_one_grid(sheets: list[Sheet], parts: list[Climate]) -> list[Climate]:
    """Each grid at the places of any file of stations, or else of the coarsest grid."""
    placed = [row for row, part in enumerate(parts) if part.positions is not None]
    if len(placed) < 2:
        return parts
    base = max(placed, key=lambda row: sheets[row].spacing if sheets[row].is_grid else np.inf)
    kinds = lambda part: {"rain" if name == "rain" else "temperature" for name in part.variables}
    is_apart = lambda sheet, part: (
        sheet.is_grid
        and part.positions is not None
        and not kinds(part) & kinds(parts[base])
        and (sheet.spacing != sheets[base].spacing or not set(part.sites) & set(parts[base].sites))
    )
    return [
        _moved(sheet, part, sheets[base], parts[base]) if is_apart(sheet, part) else part
        for sheet, part in zip(sheets, parts, strict=True)
    ]


def _moved(sheet: Sheet, part: Climate, base: Sheet, onto: Climate) -> Climate:
    """A place gets the mean of the cells within it; or else the nearest that touches it."""
    from scipy import sparse, spatial

    assert part.positions is not None
    assert onto.positions is not None
    wrapped = lambda points: np.nan_to_num(points + np.array([180, 0])) % 360
    tree, places = spatial.KDTree(wrapped(part.positions), boxsize=360), wrapped(onto.positions)
    own = base.spacing if base.is_grid else 0
    within = tree.query_ball_point(places, 0.4999 * own, p=np.inf)
    distances, nearest = tree.query(places, p=np.inf)
    reach = 0.501 * (own + sheet.spacing) or 0.25
    cells = [
        found or [n] * bool(d <= reach)
        for found, d, n in zip(within, np.ravel(distances), np.ravel(nearest), strict=True)
    ]
    if not any(cells):
        raise InputError(f"{sheet.name} covers none of the places of {base.name}.")
    rows = np.repeat(np.arange(len(cells)), list(map(len, cells)))
    shape = (len(cells), len(part.sites))
    takes = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(cells).astype(int))), shape)
    with np.errstate(invalid="ignore"):
        variables = {
            n: (takes @ np.nan_to_num(v)) / (takes @ (1.0 - np.isnan(v)))
            for n, v in part.variables.items()
        }
    notes = (*part.notes, f"{sheet.name}: joined by position to the places of {base.name}.")
    return replace(
        part, sites=onto.sites, positions=onto.positions, variables=variables, notes=notes
    )
