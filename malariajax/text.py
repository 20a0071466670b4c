"""Names and numbers as people read them."""

import math
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike


def plain(text: str) -> str:
    """`text` without characters that a terminal would act on."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def count(number: int, noun: str) -> str:
    """Like `1 site` and `2 sites`."""
    plural = f"{noun[:-1]}ies" if noun.endswith("gy") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def number(value: SupportsFloat) -> str:
    """At least three digits of a number."""
    value = float(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e13 else f"{value:z.3g}"


def percent(share: float) -> str:
    """A share, never rounded up to the whole."""
    return "over 99.9%" if 0.9994 < share < 1 else f"{number(100 * share)}%"


def label(value: object) -> str:
    """A scenario's name or varied value."""
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def cells(values: ArrayLike) -> list[str]:
    """A column. Numbers share their decimals, enough for four digits of the largest."""
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    form = ".4g"
    if largest == 0 or 1e-5 <= largest < 1e13:
        form = f"z,.{max(3 - math.floor(math.log10(largest or 1)), 0)}f"
    shown = [format(value, form) if np.isfinite(value) else "-" for value in values]
    # A column may span so many powers of ten that its small entries would read as 0.
    small = lambda value: 1e-10 < abs(value) / (largest or 1) < 1e-3
    return [number(v) if small(v) else text for text, v in zip(shown, values, strict=True)]
