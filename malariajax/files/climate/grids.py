"""Joining files of different variables whose places differ, by position.

A *panel* is a file as it was read. If it `is_grid`, its sites are the cells of a grid, `spacing`
degrees wide, and otherwise they are stations. Its `Climate` has the `variables` by site and period,
and the sites' `positions` as latitude and longitude. The *target* is the file whose places the
others are moved to.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from malariajax.climate.record import Climate
from malariajax.errors import InputError
from malariajax.files.series.panel import Panel

if TYPE_CHECKING:
    from scipy import sparse

# Shares of a cell's size. The first is just under a half, so that a fine cell whose centre lies on
# the border of two coarse ones is within neither. The second is just over, to allow for rounding.
_WITHIN = 0.4999
_TOUCHING = 0.501
# In degrees: how near a lone cell, whose size is unknown, must be to a station. Empirical.
_REACH_OF_A_LONE_CELL = 0.25


def on_one_grid(panels: list[Panel], climates: list[Climate]) -> list[Climate]:
    """The climates, with grids moved to the places of a file of stations, or of the coarsest grid.

    `climates` has the climate of each of the `panels`. A grid is moved only if it adds a variable
    to those places.
    """
    placed = [index for index, climate in enumerate(climates) if climate.positions is not None]
    if len(placed) < 2:
        return climates
    target_index = max(placed, key=lambda index: _coarseness(panels[index]))
    target_panel = panels[target_index]
    target = climates[target_index]

    joined = []
    for panel, climate in zip(panels, climates, strict=True):
        if _needs_moving(panel, climate, target_panel, target):
            climate = _moved(panel, climate, target_panel, target)
        joined.append(climate)
    return joined


def _coarseness(panel: Panel) -> float:
    """A grid's spacing in degrees. Stations count as coarser than any grid."""
    return panel.spacing if panel.is_grid else np.inf


def _needs_moving(panel: Panel, climate: Climate, target_panel: Panel, target: Climate) -> bool:
    """Whether a climate is a grid that has other variables than the target, at other places."""
    if not panel.is_grid or climate.positions is None:
        return False
    if _quantities(climate) & _quantities(target):
        return False
    return panel.spacing != target_panel.spacing or set(climate.sites).isdisjoint(target.sites)


def _quantities(climate: Climate) -> set[str]:
    """Which of `rain` and `temperature` a climate has. The extremes count as temperature."""
    return {"rain" if name == "rain" else "temperature" for name in climate.variables}


def _moved(panel: Panel, climate: Climate, target_panel: Panel, target: Climate) -> Climate:
    """A grid's climate at the target's places. Each gets the mean of the cells at or near it."""
    assert climate.positions is not None
    assert target.positions is not None
    cells_by_place = _cells_for_places(
        cell_positions=climate.positions,
        cell_size=panel.spacing,
        place_positions=target.positions,
        place_size=target_panel.spacing if target_panel.is_grid else 0,
    )
    if not any(cells_by_place):
        raise InputError(f"{panel.name} covers none of the places of {target_panel.name}.")

    membership = _membership_matrix(cells_by_place, cell_count=len(climate.sites))
    variables = {}
    for name, values in climate.variables.items():
        sums = membership @ np.nan_to_num(values)
        counts = membership @ (1.0 - np.isnan(values))
        with np.errstate(invalid="ignore"):  # A place without values gets 0 / 0, which is NaN.
            variables[name] = sums / counts
    note = f"{panel.name}: joined by position to the places of {target_panel.name}."
    return replace(
        climate,
        sites=target.sites,
        positions=target.positions,
        variables=variables,
        notes=(*climate.notes, note),
    )


def _cells_for_places(
    cell_positions: np.ndarray, cell_size: float, place_positions: np.ndarray, place_size: float
) -> list[list[int]]:
    """For each place, the indices of the cells within it, or else of the nearest that touches it.

    Cells and places are squares, with sizes in degrees. A station is a place of size 0, and a lone
    cell has size 0 too. A place that no cell touches gets an empty list.
    """
    from scipy import spatial

    # With p = ∞, distance is the greater of those in latitude and longitude, so a ball is a square.
    tree = spatial.KDTree(_wrapped(cell_positions), boxsize=360)
    places = _wrapped(place_positions)
    cells_within = tree.query_ball_point(places, _WITHIN * place_size, p=np.inf)
    distances, nearest_cells = map(np.ravel, tree.query(places, p=np.inf))
    reach = _TOUCHING * (place_size + cell_size) or _REACH_OF_A_LONE_CELL

    cells_by_place = []
    for within, distance, nearest in zip(cells_within, distances, nearest_cells, strict=True):
        if not within and distance <= reach:
            cells_by_place.append([nearest])
        else:
            cells_by_place.append(within)
    return cells_by_place


def _wrapped(positions: np.ndarray) -> np.ndarray:
    """Latitudes and longitudes moved into [0, 360), as a tree that wraps round the globe needs."""
    shifted = positions + np.array([180, 0])
    return np.nan_to_num(shifted) % 360


def _membership_matrix(cells_by_place: list[list[int]], cell_count: int) -> "sparse.csr_array":
    """A sparse matrix by place and cell, which is 1 where the cell stands for the place."""
    from scipy import sparse

    place_count = len(cells_by_place)
    counts = [len(cells) for cells in cells_by_place]
    rows = np.repeat(np.arange(place_count), counts)
    columns = np.concatenate(cells_by_place).astype(int)
    ones = np.ones(len(rows))
    return sparse.csr_array((ones, (rows, columns)), shape=(place_count, cell_count))
