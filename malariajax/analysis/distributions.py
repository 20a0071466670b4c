"""Stated uncertainty about parameters, and seeded draws from it. Free of JAX."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError, require_known

Distribution = Any
"""A `(low, high)` pair, a text such as `"normal:0.5:0.1"`, or a frozen `scipy.stats` one."""

FORMS = {
    "uniform": "LOW:HIGH",
    "loguniform": "LOW:HIGH",
    "triangular": "LOW:MODE:HIGH",
    "normal": "MEAN:SD",
    "lognormal": "MEDIAN:SD_OF_LOG",
    "gamma": "MEAN:SD",
    "beta": "ALPHA:BETA",
}
"""The numbers that follow each kind of distribution in a text."""

# A distribution is refused if less of it than this lies in its name's valid range.
_LEAST_VALID_SHARE = 0.5
# Quantiles stay this far from 0 and 1, where an unbounded distribution is infinite.
_LEAST_TAIL = 1e-12


def draw(distributions: Mapping[str, Distribution], count: int, seed: int = 0) -> dict:
    """A Latin hypercube sample, as arrays by name for `Problem.with_parameters`.

    Args:
        distributions: By name: a `(low, high)` pair, a frozen `scipy.stats` distribution, or a
            text as on the command line, such as `"lognormal:8e7:0.5"`.
        count: How many draws.
        seed: The same seed gives the same draws.

    Examples:
        >>> sorted(draw({"tau": (0, 4)}, 4)["tau"].astype(int).tolist())
        [0, 1, 2, 3]
    """
    points = hypercube(count, len(distributions), seed)
    return values_at(distributions, points, valid={})


def hypercube(count: int, size: int, seed: int) -> np.ndarray:
    """A Latin hypercube of `count` points in the unit box of `size` dimensions, a point to a row.

    Each axis is cut into `count` equal slices, and each slice holds one point. SciPy's sampler
    gives other points for a seed, which would change the draws of stored studies.
    """
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The number of draws must be a whole number from 1 up, not {count!r}.")
    generator = np.random.default_rng(seed)
    in_order = np.tile(np.arange(count), (size, 1))
    slices = generator.permuted(in_order, axis=1)
    within_slices = generator.random((size, count))
    return (slices + within_slices).T / count


def values_at(
    distributions: Mapping[str, Distribution], points: np.ndarray, valid: Mapping[str, Quantity]
) -> dict[str, np.ndarray]:
    """Each name's values at the quantiles in its column of `points`.

    `valid` gives a name's range, from `low` to `high`; a name that it lacks has no limits. An
    unbounded tail is cut off at that range, and a finite end outside it is an error.
    """
    values = {}
    for (name, given), quantiles in zip(distributions.items(), points.T, strict=True):
        distribution = _as_scipy(name, given)
        quantity = valid.get(name, Quantity(""))
        for end in distribution.support():
            # The low end is never drawn, so it may equal a limit that is itself not valid.
            if math.isfinite(end) and end != quantity.low:
                quantity.check(name, float(end))

        low, high = distribution.cdf([quantity.low, quantity.high])
        valid_share = high - low
        if valid_share < _LEAST_VALID_SHARE:
            raise InputError(f"Most draws of {name} are outside its range {quantity.valid_range}.")
        quantiles = quantiles.clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
        # Map the quantiles onto the part of the distribution that lies in the valid range.
        values[name] = distribution.ppf(low + valid_share * quantiles)
    return values


def _as_scipy(name: str, given: Distribution) -> Any:
    """The frozen `scipy.stats` distribution that a pair or a text states for `name`."""
    if hasattr(given, "ppf"):
        return given
    fields = given.split(":") if isinstance(given, str) else list(np.ravel(given))
    kind = "uniform"
    first_field = str(fields[0]) if fields else ""
    if first_field[:1].isalpha():
        kind = str(fields.pop(0)).strip().lower()
    require_known(f"distribution of {name}", kind, FORMS)

    distribution = _from_fields(kind, fields)
    if distribution is None:
        raise InputError(f"{name} needs {kind}:{FORMS[kind]} with a spread above 0, not {given!r}.")
    return distribution


def _from_fields(kind: str, fields: list[Any]) -> Any | None:
    """The distribution of this kind with the numbers in `fields`, or None if they make none."""
    wanted = len(FORMS[kind].split(":"))
    try:
        numbers = [float(field) for field in fields]
        if len(numbers) != wanted or not all(map(math.isfinite, numbers)):
            return None
        distribution = _constructor(kind)(*numbers)
        # SciPy takes any numbers, but gives NaN where they are invalid.
        return distribution if math.isfinite(distribution.median()) else None
    except (ValueError, ZeroDivisionError):
        return None


def _constructor(kind: str) -> Callable[..., Any]:
    """The function that makes a frozen distribution of this kind from its numbers in `FORMS`."""
    from scipy import stats  # Slow to import, and seldom needed.

    def uniform(low: float, high: float) -> Any:
        return stats.uniform(loc=low, scale=high - low)

    def triangular(low: float, mode: float, high: float) -> Any:
        width = high - low
        return stats.triang((mode - low) / width, loc=low, scale=width)

    def lognormal(median: float, sd_of_log: float) -> Any:
        return stats.lognorm(sd_of_log, scale=median)

    def gamma(mean: float, sd: float) -> Any:
        shape = (mean / sd) ** 2
        return stats.gamma(shape, scale=sd**2 / mean)

    constructors = {
        "uniform": uniform,
        "loguniform": stats.loguniform,
        "triangular": triangular,
        "normal": stats.norm,
        "lognormal": lognormal,
        "gamma": gamma,
        "beta": stats.beta,
    }
    return constructors[kind]
