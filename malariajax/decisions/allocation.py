"""One budget across many sites, by a common price on their spend (Lagrangian decomposition).

Every plan that is found at any price goes into a pool, from which each site takes the one that
suits the final price. One site then gets a budget of its own, for what is left.

The *crossing* is that final price, at which the total spend crosses the budget, with the choices of
plans just `under` and just `over` the budget. They differ at one site at most. A site's *scale* is
its population over the model's. `Plans` are in the model's own population, while the pool's costs,
spends and budget are scaled to the sites'.
"""

import dataclasses
import math

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.control.optimise.methods.base import Method
from malariajax.control.optimise.methods.sweep import Sweep
from malariajax.control.problem.arrays import as_floats, is_traced
from malariajax.control.problem.statement import Problem, take
from malariajax.control.solution import Simulation
from malariajax.control.solve import chosen_method, solve
from malariajax.control.status import Status
from malariajax.control.transforms.costs import with_spend
from malariajax.control.transforms.limits import SPEND, PricedLimit
from malariajax.decisions import price_search
from malariajax.decisions.populations import populations
from malariajax.decisions.site_plans import BySite, Crossing, Plans, Pool
from malariajax.errors import InputError
from malariajax.labelled import dataset
from malariajax.labelled.variables import unit_of, variable

# The share by which the budget may be passed: a tenth of the default tolerance of a constraint.
_BUDGET_TOLERANCE = 1e-7
# The most by which the tolerances are loosened for the one site that spends the rest.
_MOST_LOOSENING = 100
# The split by population is only a yardstick, so it is solved roughly.
_ROUGH_TOLERANCE = 1e-2
_ROUGH_INTEGRATION_TOLERANCE = 1e-3


def allocate(
    problem: Problem,
    budget: float,
    population: ArrayLike | None = None,
    *,
    method: Method | None = None,
    starts: int = 1,
) -> xr.Dataset:
    """Share one budget among the scenarios of a batch so that their total cost is least.

    Args:
        problem: One scenario a site. Pass `burden_only(problem)` to minimise the burden alone.
        budget: For all sites over the whole horizon.
        population: Each site's people, to which its costs and outputs are scaled. By default it
            is the model's own: the sum of its people's states, or 1 if none is susceptible.
        method: As for `solve`.
        starts: As for `solve`, at each price.

    Returns:
        A dataset like a simulation's, with each site's `spend` and `share`, the `shadow_price`,
        the `gain` over a split by population, and the optimality `gap`.
    """
    if not isinstance(problem, Problem) or is_traced((problem, budget)) or not problem.scenarios:
        raise InputError("allocate needs a batch with one scenario a site, outside jit and grad.")
    if np.ndim(budget) or not 0 < float(as_floats("budget", budget)) < math.inf:
        raise InputError(f"The budget must be one finite number above 0, not {budget}.")
    budget = float(budget)
    # Unless the problem has an output `spend`, that becomes what the controls add to its cost.
    problem = with_spend(problem)
    people, scale = populations(problem, population)
    pool = Pool(scale, budget)
    # Solve all sites at one price after another, in search of the crossing, and pool every plan.
    price_search.fill(pool, problem, method, starts)

    crossing = pool.crossing()
    plans = pool.plans(crossing.under)
    is_feasible = pool.total_spend(crossing.under) <= budget * (1 + _BUDGET_TOLERANCE)
    if not is_feasible:
        plans.status[plans.status == Status.CONVERGED] = Status.INFEASIBLE
    # If the two choices are the same, the budget pays for every site's best plan already.
    elif (crossing.under != crossing.over).any():
        plans = _with_the_rest_spent(problem, pool, crossing, method)

    has_run = np.isfinite(plans.objective)
    by_population = np.full(len(people), np.nan)
    by_population[has_run] = budget * people[has_run] / people[has_run].sum()
    cost_by_population = scale * _cost_on_own_budgets(problem, pool, by_population, method)
    total = np.nansum(scale * plans.objective)
    gain = cost_by_population[has_run].sum() - total
    # `pool.bound()` is the Lagrangian bound: a total cost that no allocation can go below.
    gap = max(total - pool.bound(), 0) / abs(total) if is_feasible and total else np.nan
    shadow_price = pool.shadow_price() if is_feasible else np.nan

    spend = scale * plans.spend
    money = unit_of(problem, SPEND)
    by_site = variable
    result = _scaled_dataset(problem, plans, scale).assign(
        population=by_site(people, "people that the site stands for"),
        spend=by_site(spend, "money spent", units=money),
        share=by_site(spend / budget, "share of the budget", units="1"),
        share_by_population=by_site(by_population / budget, "share of the people", units="1"),
        objective_by_population=by_site(cost_by_population, "cost on that share", units="cost"),
        budget=_overall(budget, "for all sites", money),
        shadow_price=_overall(shadow_price, "saved by one more unit", f"cost/{money}"),
        gain=_overall(gain, "saved against a split by population", "cost"),
        gap=_overall(gap, "how far the total cost may be above the least", "1"),
    )
    return result.assign_attrs(kind="allocation")


def _overall(value: float, meaning: str, units: str) -> tuple:
    """A dataset's variable that is one number for all sites."""
    return (), value, {"long_name": meaning, "units": units}


def _scaled_dataset(problem: Problem, plans: Plans, scale: BySite) -> xr.Dataset:
    """The plans as a simulation's dataset, with costs and outputs scaled to each site's people."""
    run = Simulation(
        problem,
        objective=plans.objective,  # pyright: ignore[reportArgumentType]
        controls={name: plans.controls[name] for name in problem.control_names},  # pyright: ignore[reportArgumentType]
        states={name: plans.states[name] for name in problem.state_names},  # pyright: ignore[reportArgumentType]
        outputs=plans.outputs,  # pyright: ignore[reportArgumentType]
        status=plans.status,  # pyright: ignore[reportArgumentType]
        converged=plans.status == Status.CONVERGED,
        backend=str(plans.backend),
    )
    # This also simulates doing nothing, whose variables have the prefix `uncontrolled_`.
    result = dataset.against_no_control(run)
    for name in ("objective", "outputs", "totals"):
        for key in (name, f"uncontrolled_{name}"):
            # Transposed, the axis of sites comes last, where it broadcasts.
            result[key] = result[key].copy(data=(result[key].values.T * scale).T)
    return result


def _with_the_rest_spent(
    problem: Problem, pool: Pool, crossing: Crossing, method: Method | None
) -> Plans:
    """The plans just under the budget, with what is left given to the site at the margin.

    That is the site whose next dearer plan would pass the budget, where the crossing's two choices
    differ. It is solved under a budget of its own, its spend plus what is left, from two guesses:
    its plan in each choice. The better result replaces its plan, if it is accurate and costs less.
    """
    site = int(np.argmax(crossing.under != crossing.over))
    plans = pool.plans(crossing.under)
    dearer = pool.plans(crossing.over)
    unspent = pool.budget - pool.total_spend(crossing.under)
    own_budget = plans.spend[site] + unspent / pool.scale[site]
    guess = {
        name: np.stack([levels[site], dearer.controls[name][site]])
        for name, levels in plans.controls.items()
    }

    # Only the whole budget need hold to the tolerance, and this is a small part of it. So the
    # tolerances are loosened, though the residual and the integration must still meet those wanted.
    method = chosen_method(problem, method, limited=True)
    wanted = {name: getattr(method, name) for name in ("tolerance", "integration_tolerance")}
    loosening = pool.budget / max(own_budget * pool.scale[site], pool.budget / _MOST_LOOSENING)
    loosened = {name: loosening * value for name, value in wanted.items()}
    # A `PricedLimit` is a limit on the spend, whose multiplier starts from `price`.
    found = solve(
        take(problem, np.full(2, site)),  # A batch of this site twice, one for each guess.
        dataclasses.replace(method, **loosened, retry=False),
        constraints=[PricedLimit(np.full(2, own_budget), price=crossing.price)],
        guess=guess,
    )

    is_good = found.converged & (found.residual <= wanted["tolerance"])
    is_good &= found.integration_error <= wanted["integration_tolerance"]
    both = Plans.of(found)
    costs = np.where(is_good, both.objective, np.inf)
    if costs.min() < plans.objective[site]:
        # Overwrite the site's row in every array of the plans.
        for of_all, of_both in zip(jax.tree.leaves(plans), jax.tree.leaves(both), strict=True):
            of_all[site] = of_both[costs.argmin()]
    return plans


def _cost_on_own_budgets(
    problem: Problem, pool: Pool, budgets: BySite, method: Method | None
) -> BySite:
    """About each site's least cost on a budget of its own, before scaling; or NaN if unknown.

    `budgets` are scaled to the sites. Each site is solved roughly, from the pool's plan whose spend
    is nearest its budget, with that plan's price as a guess at the shadow price. If a plan of the
    pool is within the budget and costs less, its cost is taken.
    """
    # `pool.spend` and `pool.cost` have the axes (prices tried, sites).
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = abs(np.log(pool.spend / budgets[None]))
    nearest = np.nan_to_num(distance, nan=np.inf).argmin(axis=0)
    amounts = budgets / pool.scale
    rough = dataclasses.replace(
        method or Sweep(),
        tolerance=_ROUGH_TOLERANCE,
        integration_tolerance=_ROUGH_INTEGRATION_TOLERANCE,
        retry=False,
    )
    limit = PricedLimit(amounts, price=np.array(pool.prices)[nearest])
    found = solve(problem, rough, constraints=[limit], guess=pool.plans_at(nearest).controls)

    # A rough solve misses its budget a little, which the shadow price corrects to first order.
    plans = Plans.of(found)
    corrected = plans.objective + np.asarray(found.shadow_prices["budget"]) * (
        plans.spend - amounts
    )
    from_pool = np.where(pool.spend <= budgets[None], pool.cost, np.inf).min(axis=0) / pool.scale
    least = np.minimum(np.where(found.converged, corrected, np.inf), from_pool)
    return np.where(np.isfinite(least), least, np.nan)
