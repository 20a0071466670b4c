"""Names and numbers as people read them."""

import math
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

# Between these sizes a number is written out in full. Beyond them an exponent is easier to read.
_SMALLEST_IN_FULL = 1e-5
_LARGEST_IN_FULL = 1e13
# A little above this share, three digits would round it to 100%.
_NEARLY_ALL = 0.9994
# As shares of a column's largest entry: below the first, the column's decimals show at most one
# digit of an entry; below the second, the entry is taken for rounding error.
_SMALL_SHARE = 1e-3
_NEGLIGIBLE_SHARE = 1e-10


def plain(text: str) -> str:
    """`text` with a placeholder for each character that a terminal would act on."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def count(number: int, noun: str) -> str:
    """A number with its noun in the singular or plural, like `1 site` and `2 strategies`."""
    if number == 1:
        return f"{number:,} {noun}"
    plural = f"{noun[:-1]}ies" if noun.endswith("gy") else f"{noun}s"
    return f"{number:,} {plural}"


def number(value: SupportsFloat) -> str:
    """A number to three significant digits, or from 100 up to the nearest whole."""
    value = float(value)
    if 100 <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    return f"{value:z.3g}"  # `z` drops the sign of a negative zero.


def percent(share: float) -> str:
    """A share as a percentage, which is never rounded up to 100%."""
    if _NEARLY_ALL < share < 1:
        return "over 99.9%"
    return f"{number(100 * share)}%"


def label(value: object) -> str:
    """A scenario's name or varied value as text, with at most six digits of a float."""
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return str(value)


def cells(values: ArrayLike) -> list[str]:
    """A column as texts. Numbers share their decimals, enough for four digits of the largest."""
    values = np.asarray(values)
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    finite = values[np.isfinite(values)]
    largest = np.abs(finite).max(initial=0) or 1  # All zeros get the decimals that 1 would.
    shared_format = _format_for_four_digits(largest)

    def cell(value: np.floating) -> str:
        if not np.isfinite(value):
            return "-"
        # A column may span so many powers of ten that its small entries would read as 0.
        if _NEGLIGIBLE_SHARE < abs(value) / largest < _SMALL_SHARE:
            return number(value)
        return format(value, shared_format)

    return [cell(value) for value in values]


def _format_for_four_digits(size: float) -> str:
    """The format that shows at least four digits of a positive number of this size."""
    if not _SMALLEST_IN_FULL <= size < _LARGEST_IN_FULL:
        return ".4g"
    exponent = math.floor(math.log10(size))
    decimals = max(3 - exponent, 0)
    return f"z,.{decimals}f"
