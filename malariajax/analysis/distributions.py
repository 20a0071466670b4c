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
    return values_at(distributions, hypercube(count, len(distributions), seed), {})


def hypercube(count: int, size: int, seed: int) -> np.ndarray:
    """Points of the unit box, with one in each of `count` slices along every axis.

    SciPy's sampler gives other points for a seed, which would change the draws of stored studies.
    """
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The number of draws must be a whole number from 1 up, not {count!r}.")
    generator = np.random.default_rng(seed)
    slices = generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
    return (slices + generator.random((size, count))).T / count


def values_at(
    distributions: Mapping[str, Distribution], points: np.ndarray, valid: Mapping[str, Quantity]
) -> dict[str, np.ndarray]:
    """The values at points of the unit box. A tail outside a name's valid range is cut off."""
    values = {}
    for (name, given), shares in zip(distributions.items(), points.T, strict=True):
        frozen, quantity = _frozen(name, given), valid.get(name, Quantity(""))
        for end in filter(math.isfinite, frozen.support()):
            if end != quantity.low:
                quantity.check(name, float(end))
        low, high = frozen.cdf([quantity.low, quantity.high])
        if high - low < 0.5:
            raise InputError(f"Most draws of {name} are outside its range {quantity.valid_range}.")
        values[name] = frozen.ppf(low + (high - low) * shares.clip(1e-12, 1 - 1e-12))
    return values


def _frozen(name: str, given: Distribution) -> Any:
    from scipy import stats  # Slow to import, and seldom needed.

    if hasattr(given, "ppf"):
        return given
    parts = given.split(":") if isinstance(given, str) else list(np.ravel(given))
    kind = str(parts.pop(0)).strip().lower() if parts and str(parts[0])[:1].isalpha() else "uniform"
    require_known(f"distribution of {name}", kind, FORMS)
    makers: dict[str, Callable[..., Any]] = {
        "uniform": lambda low, high: stats.uniform(low, high - low),
        "loguniform": stats.loguniform,
        "triangular": lambda a, mode, b: stats.triang((mode - a) / (b - a), a, b - a),
        "normal": stats.norm,
        "lognormal": lambda median, spread: stats.lognorm(spread, scale=median),
        "gamma": lambda mean, spread: stats.gamma((mean / spread) ** 2, scale=spread**2 / mean),
        "beta": stats.beta,
    }
    try:
        numbers = [float(part) for part in parts]
        if len(numbers) == FORMS[kind].count(":") + 1 and all(map(math.isfinite, numbers)):
            frozen = makers[kind](*numbers)
            if math.isfinite(frozen.median()):
                return frozen
    except (ValueError, ZeroDivisionError):
        pass
    raise InputError(f"{name} needs {kind}:{FORMS[kind]} with a spread above 0, not {given!r}.")
