"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import re
from collections.abc import Collection, Iterable

# Where one of these is the decimal mark, the other may group thousands.
_OTHER_MARK = {".": ",", ",": "."}

_PLAIN_CHARACTERS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
    }
)

# A number as Python reads it, like `-12`, `.5` or `1.5e-3`.
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# By decimal mark: a number with decimals, like `1 234.5` for the point or `2,5e3` for the comma.
_WITH_DECIMALS = {
    ".": re.compile(r"[+-]?[\d ,.]*\.\d+([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?[\d ,.]*,\d+([eE][+-]?\d+)?"),
}
# By decimal mark: a number in groups of three digits, like `1,234.5` for the point, `1.234,5` for
# the comma, or `1 234` and `1'234` for both.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
# By decimal mark: what parts the groups of such a number, like the comma of `1,234.5`.
_GROUP_SEPARATOR = {
    ".": re.compile(r"[^\d+\-.]"),
    ",": re.compile(r"[^\d+\-,]"),
}
# A count with one mark that may group its thousands, like `1,035` or `12.000`.
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?P<mark>[.,])(?P<last_digits>\d{3})")


def normalised(cell: str) -> str:
    """The cell in lower case, with a typographer's minus sign and spaces made plain."""
    return cell.translate(_PLAIN_CHARACTERS).casefold()


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks, of `.` and `,`, that some text uses for decimals beyond doubt.

    `2,5` shows a decimal comma. `2,500` shows nothing, because its comma may group thousands.
    """
    marks = set()
    for text in texts:
        for mark, other in _OTHER_MARK.items():
            if mark in marks or text.count(mark) != 1:
                continue
            if _WITH_DECIMALS[mark].fullmatch(text) and not _GROUPED[other].fullmatch(text):
                marks.add(mark)
    return marks


def thousands_marks(counts: Collection[str]) -> set[str]:
    """The marks, of `.` and `,`, that some count has where thousands are grouped, as in `1,035`."""
    has_bare_count = any(map(str.isdigit, counts))
    marks = set()
    for match in filter(None, map(_THOUSANDS.fullmatch, counts)):
        # 5.000 is five if every count is written so, but beside 850 it is five thousand.
        if has_bare_count or match["last_digits"] != "000":
            marks.add(match["mark"])
    return marks


def possible_values(text: str, marks: set[str]) -> set[float]:
    """The numbers that a text can mean, in a table that is known to use these decimal marks.

    The set is empty if the text is no number. It has two members if the text is like `1,234` and
    `marks` does not settle what it means. A percentage gives a share.
    """
    if "," not in marks and _PLAIN_NUMBER.fullmatch(text):  # The quick path.
        return {float(text)}
    divisor = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").strip()

    value_by_mark = {}
    for mark in _OTHER_MARK:
        value = _value_with_decimal_mark(text, mark)
        if value is not None:
            value_by_mark[mark] = value / divisor

    if len(value_by_mark) == 2:
        if len(marks) == 1:
            (mark,) = marks
            return {value_by_mark[mark]}
        if not marks and "," not in text:  # Without any sign of a comma, a point is decimal.
            return {value_by_mark["."]}
    return set(value_by_mark.values())


def _value_with_decimal_mark(text: str, mark: str) -> float | None:
    """The number that a text means if `mark` is the decimal mark, or `None` if it means none."""
    if _GROUPED[mark].fullmatch(text):
        text = _GROUP_SEPARATOR[mark].sub("", text)
    if mark == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None
