"""`national_plan`: search at each site, choose across them, and search again at those prices.

This is column generation (Dantzig and Wolfe 1960), with a local search in place of exact pricing.
"""

import contextlib
import itertools
import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.climate.periods import Date
from malariajax.climate.record import Climate
from malariajax.files.results import formats
from malariajax.files.results.store import was_begun_with
from malariajax.programmes.evaluation import Evaluation, warn_of
from malariajax.programmes.planning.columns import Offers
from malariajax.programmes.planning.constraints import Terms
from malariajax.programmes.planning.pricing import Guide, Lead
from malariajax.programmes.planning.scoring import MOST_FUTURES
from malariajax.programmes.planning.tasks import Refinement, SiteSearch, Survey
from malariajax.programmes.scenarios import Territory
from malariajax.programmes.sites import Span
from malariajax.programmes.tables.constraints import read_terms
from malariajax.programmes.tables.sites import TableSource, read_sites
from malariajax.runs.stream import Progress, run_task

# More limits than one budget take more rounds to find their prices.
_ROUNDS, _ROUNDS_UNDER_MORE_LIMITS = 2, 4
_ROUNDS_WITHIN_CAPS = 3

Stages = Callable[[str], contextlib.AbstractContextManager[Progress | None]]
"""From a stage's name to what shows its progress."""


def national_plan(
    sites: TableSource,
    budget: float,
    *,
    start: Date = "2027-01-01",
    years: float = 3,
    follow_up: float = 0,
    aim: str = "dalys",
    interventions: Sequence[str] | None = None,
    unavailable: Sequence[str] = (),
    rules: Mapping[str, float] | None = None,
    promised: TableSource | None = None,
    replan_from: Date | None = None,
    yearly_budgets: Sequence[float] | float = (),
    earmarks: Mapping[str, float] | None = None,
    least_spend: float = 0,
    least_averted: float = 0,
    climate: Climate | None = None,
    future_climates: Sequence[Climate] = (),
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    **values: ArrayLike,
) -> xr.Dataset:
    """The best plan found of which rounds to give, where and when, for a budget.

    The result has all that one of `evaluate` has. `plan_table` lists its rounds.

    Args:
        sites: As for `evaluate`; so are the months, the climates and the `values`.
        budget: Dollars for all sites and years, the promised rounds among them.
        aim: What to minimise: `dalys`, `deaths` or `cases`.
        interventions: The interventions or products to choose from. By default the three nets,
            Actellic, SMC and R21.
        unavailable: Like `pbo`, `spray=2027-01:2027-12` or `nets=jul:sep`.
        rules: Changes to the rules, like `{"nets_gap": 36}`.
        promised: A plan of rounds that are already made or promised.
        replan_from: No new round comes before this date.
        yearly_budgets: Dollars for each year of the plan, or one amount for every year.
        earmarks: Dollars of the budget that only one intervention may use, by its name.
        least_spend: Dollars a person that every site with malaria gets.
        least_averted: The share of the aim that is averted at every such site.
        out: A file or store to write. With a store, a search that is stopped can go on.
        client: A Dask client to search on.
    """
    table = read_sites(sites)
    span = Span.of(start, years, follow_up)
    territory = Territory.of(table, span, values, climate, future_climates)
    terms, notes = read_terms(
        territory.sites,
        territory.span,
        interventions,
        unavailable,
        promised,
        replan_from,
        budget=budget,
        yearly_budgets=np.ravel(yearly_budgets).tolist(),
        earmarks=earmarks or {},
        least_spend=least_spend,
        least_averted=least_averted,
        aim=aim,
        rules=rules or {},
    )
    warn_of([*table.notes, *notes])
    return plan_for(territory, terms, Path(out) if out else None, client=client)


def plan_for(
    territory: Territory,
    terms: Terms,
    out: Path | None,
    stages: Stages = lambda _: contextlib.nullcontext(),
    overwrite: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """`national_plan`, from its checked parts. The `settings` are those of `run_task`."""
    folder = out.with_name(f"{out.name}.search") if out and formats.is_store(out) else None
    if out:
        formats.check_destination(out)
        formats.require_new(out, overwrite)
    if folder:
        folder.mkdir(exist_ok=True)

    def searched(task: SiteSearch, number: int, stage: str) -> xr.Dataset:
        with stages(stage) as progress:
            store = folder and folder / f"{number}.zarr"
            # The survey's store checks the inputs. A later one that differs is just out of date.
            again = overwrite or bool(number and store and not was_begun_with(store, task.inputs()))
            return run_task(task, store, progress=progress, overwrite=again, **settings).load()

    offers = Offers(terms, territory.sites, searched(Survey(territory, terms), 0, "Surveying"))
    guide, numbers = Guide(offers), itertools.count(1)

    def refine(find_leads: Callable[[], tuple[Lead, ...]], most_times: int) -> None:
        for _ in range(most_times if offers.has_sites else 0):
            if not (leads := find_leads()):
                return
            number, rows = next(numbers), np.array([lead.site for lead in leads])
            task = Refinement(territory, terms, leads)
            offers.add(searched(task, number, f"Refining ({number})"), rows)

    is_limited = bool(terms.limits()[1:] or terms.least_spend or terms.least_averted)
    refine(guide.at_prices, _ROUNDS_UNDER_MORE_LIMITS if is_limited else _ROUNDS)
    while True:
        refine(guide.within_caps, _ROUNDS_WITHIN_CAPS)
        chosen, found = offers.settle()
        with stages("Evaluating") as progress:
            task = Evaluation(territory, offers.rounds(chosen))
            result = run_task(task, progress=progress, **settings)
        left = (result[terms.aim] / result[f"uncontrolled_{terms.aim}"]).values
        # Each turn rules out a candidate, so that this ends, if only as floors that are unmet.
        if not offers.raise_floors(chosen, 1 - left):
            break
    options = _recorded(terms, territory.futures)
    result = result.assign(found).assign_attrs(kind="national_plan", aim=terms.aim, options=options)
    if out:
        formats.save(result, out, overwrite=True)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)
    return result


def _recorded(terms: Terms, futures: int) -> str:
    """The terms as JSON, for the report."""
    months = terms.span.dates(terms.span.months).astype(str)
    stretches = lambda closed: np.flatnonzero(np.diff(closed, prepend=0, append=0)).reshape(-1, 2)
    recorded = {
        "rules": dict(terms.rules),
        "earmarks": dict(terms.earmarks),
        "products": list(terms.products),
        "unavailable": {
            name: ", ".join(f"{months[a]} to {months[b - 1]}" for a, b in stretches(closed))
            for name, closed in terms.closed.items()
            if name in terms.products
        },
        "promised": [name for name, levels in terms.promised.items() if levels.any()],
    }
    for name in ("yearly_budgets", "least_spend", "least_averted"):
        recorded[name] = getattr(terms, name)
    recorded |= {"futures_searched": MOST_FUTURES} if futures > MOST_FUTURES else {}
    return json.dumps(recorded, default=float)
