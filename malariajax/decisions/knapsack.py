"""One candidate for each site, at least total value within shared limits: an integer programme.

It is solved by HiGHS. The relaxation comes first. It prices the limits, and shows which candidates
are too poor to matter.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse

_MOST_COLUMNS, _MOST_NODES, _GAP = 3000, 2000, 1e-5
# In shares of the total value, for exceeding a limit by its own size.
_PRICE_OF_EXCESS = 1e3
_MARGINS = (1e-12, 1e-7, 1e-5, 1e-3)


class Menu(NamedTuple):
    """The candidates of all sites. Each site has at least one, and they are numbered from 0."""

    site: Int[np.ndarray, " candidates"]
    value: Float[np.ndarray, " candidates"]
    use: Float[np.ndarray, "limits candidates"]
    limits: Float[np.ndarray, " limits"]


class Relaxation(NamedTuple):
    """The optimum if a site could mix its candidates.

    Attributes:
        prices: What one more unit of each limit would save.
        excess: Each limit's share that must be exceeded.
        regret: The least that a candidate adds to the value if it is chosen.
    """

    value: float
    weights: Float[np.ndarray, " candidates"]
    prices: Float[np.ndarray, " limits"]
    excess: Float[np.ndarray, " limits"]
    regret: Float[np.ndarray, " candidates"]


class Choice(NamedTuple):
    """Each site's candidate, and a value below which no choice among the candidates can go."""

    chosen: Int[np.ndarray, " sites"]
    bound: float


def relax(menu: Menu) -> Relaxation:
    """The linear programme. Limits give way at a high price, so that it always has an answer."""
    size, scales, count = _size(menu), _scales(menu), len(menu.limits)
    found = optimize.linprog(
        np.append(menu.value / size, np.full(count, _PRICE_OF_EXCESS * (menu.site.max() + 1))),
        np.hstack([menu.use / scales[:, None], -np.eye(count)]),
        menu.limits / scales,
        sparse.hstack([_one_each(menu.site), sparse.csr_array((menu.site.max() + 1, count))]),
        np.ones(menu.site.max() + 1),
    )
    prices = np.maximum(-found.ineqlin.marginals, 0) * size / scales
    priced = menu.value + prices @ menu.use
    least = np.full(menu.site.max() + 1, np.inf)
    np.minimum.at(least, menu.site, priced)
    value = least.sum() - prices @ menu.limits
    return Relaxation(value, found.x[:-count], prices, found.x[-count:], priced - least[menu.site])


def choose(menu: Menu, relaxed: Relaxation) -> Choice | None:
    """A choice that keeps every limit exactly, or `None` if HiGHS finds none."""
    order, size, scales = np.argsort(relaxed.regret, kind="stable"), _size(menu), _scales(menu)
    by_use = np.lexsort(((menu.use / scales[:, None]).sum(axis=0), menu.site))
    cheapest = by_use[np.unique(menu.site[by_use], return_index=True)[1]]
    for count in dict.fromkeys(
        (min(max(_MOST_COLUMNS, 4 * len(cheapest)), len(order)), len(order))
    ):
        kept = np.unique(np.concatenate([order[:count], cheapest, np.flatnonzero(relaxed.weights)]))
        # HiGHS lets a limit be passed by its tolerance, so one that is passed is drawn in.
        for margin in (0, *_MARGINS[1:]):
            limits = menu.limits / scales * (1 - margin)
            found = optimize.milp(
                menu.value[kept] / size,
                integrality=np.ones(len(kept)),
                bounds=optimize.Bounds(0, 1),
                constraints=[
                    optimize.LinearConstraint(_one_each(menu.site[kept]), 1, 1),
                    optimize.LinearConstraint(menu.use[:, kept] / scales[:, None], ub=limits),  # pyright: ignore[reportArgumentType]
                ],
                options={"mip_rel_gap": _GAP, "node_limit": _MOST_NODES, "presolve": False},
            )
            if found.x is None:
                break
            chosen = kept[found.x > 0.5]
            if (menu.use[:, chosen].sum(axis=1) <= menu.limits * (1 + _MARGINS[0])).all():
                left_out = relaxed.value + relaxed.regret[order[count:]].min(initial=np.inf)
                bound = min(found.mip_dual_bound * size, left_out) if not margin else relaxed.value
                return Choice(chosen[np.argsort(menu.site[chosen])], max(bound, relaxed.value))
    return None


def conflicting(menu: Menu) -> list[int]:
    """Limits that cannot all be kept, although without any one of them the rest can."""
    rows = list(range(len(menu.limits)))
    for row in reversed(rows.copy()):
        others = [other for other in rows if other != row]
        fewer = menu._replace(use=menu.use[others], limits=menu.limits[others])
        if others and choose(fewer, relax(fewer)) is None:
            rows = others
    return rows


def _one_each(site: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(site)), (site, np.arange(len(site)))))


def _size(menu: Menu) -> float:
    """A usual value of one site."""
    return float(np.abs(menu.value).mean()) or 1.0


def _scales(menu: Menu) -> np.ndarray:
    return np.maximum(np.maximum(menu.limits, 1e-3 * menu.use.mean(axis=1)), 1e-300)
