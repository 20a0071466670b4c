"""What a plan of rounds does at each site, against doing nothing."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import malariajax as mj
from malariajax.climate.periods import Date
from malariajax.climate.record import Climate
from malariajax.config import chosen_backend, using_backend
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.simulate import simulate
from malariajax.control.solution import Simulation
from malariajax.labelled.dataset import Variable, format_attributes, outcome, variable
from malariajax.programmes.model.structure import COMMODITIES, MONTH, PRODUCTS
from malariajax.programmes.model.values import BURDENS, OUTPUTS, PARAMETERS
from malariajax.programmes.scenarios import BANDS, REBOUND_MONTHS, Territory
from malariajax.programmes.sites import Rounds, Span
from malariajax.programmes.tables.rounds import read_rounds
from malariajax.programmes.tables.sites import TableSource, read_sites
from malariajax.runs.fingerprint import hash_of
from malariajax.runs.stream import run_task

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

_SIMULATIONS_IN_A_CHUNK = 96


def evaluate(
    sites: TableSource,
    plan: TableSource | None = None,
    *,
    start: Date = "2027-01-01",
    years: float = 3,
    follow_up: float = 0,
    climate: Climate | None = None,
    future_climates: Sequence[Climate] = (),
    out: str | os.PathLike[str] | None = None,
    **values: ArrayLike,
) -> xr.Dataset:
    """Cases, deaths, DALYs, prevalence, commodities and spend under a plan, and without it.

    Args:
        sites: A row for each site: a file, a DataFrame, or columns by name.
        plan: Likewise, a row for each round. With none, nothing is done.
        start: The first day of the first month.
        years: The length of the plan.
        follow_up: Years after it, without rounds, whose outcomes count too.
        climate: Gives each site its seasons of rain and temperature.
        future_climates: Each follows `climate` from the start, in a future of its own.
        out: A file or store to write, as for `run`.
        **values: Parameters for all sites. Lists give futures, over which outcomes are averaged.

    Examples:
        >>> import malariajax as mj
        >>> sites = {"site": "Lakeside", "population": 100_000, "prevalence": 0.3}
        >>> plan = {"site": "Lakeside", "date": "2027-05-01", "product": "pbo", "coverage": 0.6}
        >>> round(mj.evaluate(sites, plan)["spend"].item())
        210238
    """
    table = read_sites(sites)
    span = Span.of(start, years, follow_up)
    territory = Territory.of(table, span, values, climate, future_climates)
    rounds, notes = ({}, []) if plan is None else read_rounds(plan, table, span)
    warn_of([*table.notes, *notes])
    return run_task(Evaluation(territory, rounds), Path(out) if out else None)


def warn_of(notes: Iterable[str]) -> None:
    """Tell the caller of a public function what was assumed of their tables, or left unused."""
    for note in notes:
        warnings.warn(note, stacklevel=3)


def accurately(problem: "Problem", levels: dict[str, np.ndarray]) -> Simulation:
    """A simulation whose totals are good to about four digits, in NumPy's arrays."""
    return jax.device_get(simulate(problem, levels, rtol=1e-4, atol=1e-9))


@dataclass(frozen=True)
class SiteTask:
    """Something that any process can do for any of a territory's sites."""

    command: ClassVar[str]
    is_joint = False
    territory: Territory
    float64: bool = field(default_factory=lambda: working_dtype() == np.float64, kw_only=True)
    backend: str = field(default_factory=chosen_backend, kw_only=True)

    @property
    def total(self) -> int:
        """How many sites there are."""
        return len(self.territory.sites)

    def __call__(self, rows: np.ndarray, width: int = 0) -> xr.Dataset:
        """The results of these sites. For XLA they are padded to `width`, to share one program."""
        padding = max(width - len(rows), 0) if self.backend == "xla" else 0
        with jax.enable_x64(self.float64), using_backend(self.backend):
            result = self._compute(np.pad(rows, (0, padding), "edge"))
        return result.isel(scenario=slice(len(rows))).assign_coords(scenario=rows)

    def inputs(self) -> dict[str, Any]:
        """All that decides the results."""
        own = {"command": self.command, "float64": self.float64, "version": mj.__version__}
        return self.territory.inputs() | own

    def complete(self, result: xr.Dataset) -> xr.Dataset:
        """Add what all chunks share."""
        return result.assign_attrs(format_attributes(self.command) | self.territory.attributes())

    def _compute(self, rows: np.ndarray) -> xr.Dataset:
        raise NotImplementedError


@dataclass(frozen=True)
class Evaluation(SiteTask):
    """Following each site under its rounds, and under none."""

    command = "evaluation"
    rounds: Rounds

    def chunk(self) -> int:
        """How many sites to take at a time."""
        return max(_SIMULATIONS_IN_A_CHUNK // self.territory.futures, 1)

    def inputs(self) -> dict[str, Any]:
        """All that decides the results."""
        return super().inputs() | {"plan": {n: hash_of(v) for n, v in self.rounds.items()}}

    def _compute(self, rows: np.ndarray) -> xr.Dataset:
        territory = self.territory.part(rows)
        span, futures = territory.span, territory.futures
        structure = territory.structure((*self.rounds,))
        start = territory.start(structure)
        problem = start.problem.with_grid(intervals=span.counted + REBOUND_MONTHS)
        coverage = np.zeros((len(rows), problem.intervals, len(structure.products)))
        for product, levels in self.rounds.items():
            coverage[:, : span.months, structure.products.index(product)] = levels[rows]
        levels = dict(
            zip(structure.products, np.moveaxis(coverage.repeat(futures, 0), 2, 0), strict=True)
        )
        planned = accurately(problem, levels)
        nothing = accurately(problem, {}) if coverage.any() else planned

        later = np.maximum(planned.status, nothing.status).reshape(-1, futures).max(axis=1)
        status = np.where(start.status > 0, start.status, later)
        reasons = [
            own or (mj.Status(s).message if s else "")
            for own, s in zip(start.reason, status, strict=True)
        ]
        variables = _outcomes(planned, futures, span.counted, "") | _commodities(
            planned, futures, span
        )
        variables |= _outcomes(nothing, futures, span.counted, "uncontrolled_")
        variables["eir"] = variable(start.eir, "EIR in the year before the start", units="1/year")
        for _, values, _ in variables.values():
            values[status > 0] = np.nan
        variables["coverage"] = variable(
            coverage[:, : span.counted], "share reached", "month", "product"
        )
        variables["reason"] = variable(np.array(reasons, object), "why it failed, and the remedy")
        coordinates = _coordinates(territory, structure.products)
        return xr.Dataset(variables | outcome(status), coordinates, {"backend": planned.backend})


def _outcomes(run: Simulation, futures: int, months: int, prefix: str) -> dict[str, Variable]:
    """Means over the futures; and where there are several, each one's totals."""
    by_future = {n: np.reshape(v, (-1, futures, *v.shape[1:])) for n, v in run.outputs.items()}
    found, without = {}, ", without the plan" * bool(prefix)

    def add(name: str, values: np.ndarray, output: str, *axes: str) -> None:
        meaning, unit = OUTPUTS[output].description + without, OUTPUTS[output].unit
        found[prefix + name] = variable(values, meaning, *axes, units=unit)

    for name in BURDENS:
        counted = by_future[name][:, :, :months]
        add(name, counted.sum(axis=(2, 3)).mean(axis=1), name)
        add(f"monthly_{name}", counted.mean(axis=1), name, "month", "band")
        if name in ("cases", "deaths", "dalys"):
            add(
                f"later_{name}",
                by_future[name][:, :, months:].sum(axis=3).mean(axis=1),
                name,
                "later_month",
            )
            if futures > 1:
                add(f"{name}_by_future", counted.sum(axis=(2, 3)), name, "future")
    prevalence, meaning = (
        by_future["prevalence_days"][:, :, :months].mean(axis=1) / MONTH,
        "mean PfPR2-10" + without,
    )
    found[f"{prefix}monthly_prevalence"] = variable(prevalence, meaning, "month")
    return found | {f"{prefix}mean_prevalence": variable(prevalence.mean(axis=1), meaning)}


def _commodities(run: Simulation, futures: int, span: Span) -> dict[str, Variable]:
    quantity, cost = (
        np.reshape(run.outputs[name], (-1, futures, *run.outputs[name].shape[1:]))[
            :, :, : span.counted
        ]
        for name in ("quantity", "cost")
    )
    spend, axes = cost.sum(axis=(2, 3)), ("month", "product")
    found = {
        "spend": variable(spend.mean(axis=1), OUTPUTS["spend"].description, units="US$"),
        "quantity": variable(quantity.mean(axis=1), "what a round uses", *axes, units="commodity"),
        "cost": variable(cost.mean(axis=1), "what a round costs", *axes, units="US$"),
    }
    each = variable(spend, OUTPUTS["spend"].description, "future", units="US$")
    return found | ({"spend_by_future": each} if futures > 1 else {})


def _coordinates(territory: Territory, products: tuple[str, ...]) -> dict[str, Any]:
    span, sites = territory.span, territory.sites
    dates = span.dates(span.counted + REBOUND_MONTHS).astype("datetime64[s]")
    unit = lambda name: {"units": PARAMETERS[name].quantity.unit if name in PARAMETERS else "1"}
    return {
        "site": ("scenario", sites.labels.astype(object)),
        **{name: ("scenario", column, unit(name)) for name, column in sites.values.items()},
        **{n: ("future", v, unit(n)) for n, v in territory.values.items() if v.size > 1},
        **({"climate": ("future", territory.climate_of_each_future)} if territory.to_come else {}),
        "month": dates[: span.counted],
        "later_month": dates[span.counted :],
        "band": list(BANDS),
        "product": list(products),
        "intervention": ("product", [PRODUCTS[name] for name in products]),
        "commodity": ("product", [COMMODITIES[PRODUCTS[name]] for name in products]),
    }
