"""The suite's figures."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.peers import ACCURACY

# Okabe and Ito's palette, which is safe for colour-blind readers.
_COLOURS = ["#000000", "#D55E00", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#CC79A7", "#777777"]
_MARKERS = "*sDo^vPXh"
_GROWTH = {
    "batch": ("scenarios", "ms_a_scenario", "ms a scenario"),
    "horizon": ("intervals", "ms_an_iteration", "ms an iteration and scenario"),
    "states": ("states", "ms_a_scenario", "ms a scenario"),
}


def draw(results: dict[str, Any], folder: Path) -> None:
    """Write a picture for each kind of result that is there."""
    if "peers" in results:
        _work_and_precision(results["peers"]).savefig(folder / "work_precision.png", dpi=110)
    if parts := [part for part in _GROWTH if part in results]:
        _growth(results, parts).savefig(folder / "scaling.png", dpi=110)


def _work_and_precision(peers: dict[str, Any]) -> Figure:
    figure = Figure((3 + 4 * len(peers), 5), layout="constrained")
    panels = figure.subplots(1, len(peers), sharey=True, squeeze=False)[0]
    # A solver has one look in every panel, though not every panel has every solver.
    solvers = list(dict.fromkeys(row["solver"] for one in peers.values() for row in one["entries"]))
    legend = {}
    for axes, (preset, found) in zip(panels, peers.items(), strict=True):
        for name, rows in pd.DataFrame(found["entries"]).groupby("solver", sort=False):
            index = solvers.index(name)
            style = {"marker": _MARKERS[index % 9], "color": _COLOURS[index % 8]}
            points = (rows.ms_a_scenario, rows.worst_excess.clip(1e-10))
            (legend[name],) = axes.loglog(*points, ls="", ms=14 if index == 0 else 6, **style)
        axes.axhline(ACCURACY, color="0.7", lw=1, zorder=0)
        axes.set(title=preset, xlabel="ms a scenario, warm, on all cores")
    panels[0].set_ylabel("worst cost above the optimum, as a share of it")
    figure.legend(legend.values(), legend, loc="outside right center", frameon=False)
    return figure


def _growth(results: dict[str, Any], parts: list[str]) -> Figure:
    figure = Figure((4 * len(parts), 6), layout="constrained")
    panels = figure.subplots(2, len(parts), sharex="col", squeeze=False).T
    for (time, memory), part in zip(panels, parts, strict=True):
        (across, up, label), rows = _GROWTH[part], pd.DataFrame(results[part])
        rows = rows[rows.preset == rows.preset[0]] if "preset" in rows else rows
        time.loglog(rows[across], rows[up], "o-", color=_COLOURS[3])
        memory.semilogx(rows[across], rows.peak_gb, "o-", color=_COLOURS[1])
        ticks = rows[across][rows[across] != 2048]
        memory.set_xticks(ticks, map("{:,}".format, ticks))
        memory.set_xticks([], minor=True)
        time.yaxis.set_major_formatter("{x:g}")
        time.yaxis.set_minor_formatter("")
        time.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        time.set(title=f"By {part}", ylabel=label)
        memory.set(xlabel=across, ylabel="peak memory, GB", ylim=(0, 1.1 * rows.peak_gb.max()))
    return figure
