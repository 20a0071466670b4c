"""One day or month, written in digits or with the month's name."""

import datetime
import re
from itertools import pairwise
from typing import NamedTuple

from malariajax.files.tables import vocabulary

# Excel counts days from this one. Of its numbers, those from 1927 to 2119 are taken for dates.
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_EXCEL_DAYS = range(10_000, 80_000)
# A year of two digits stands for one from 1951 to 2050.
_LAST_SHORT_YEAR_AFTER_2000 = 50

# A year, perhaps with a fraction, like `2021`, `2021.042`, `2021.5` or `2021,25`.
_DECIMAL_YEAR = re.compile(r"\d{4}([.,]\d{3,}|[.,]\d|[.,][27]5)?")
# Excel's number for a day, like `44197` or `44197.0`.
_EXCEL_NUMBER = re.compile(r"(?P<days>\d{5})(\.0+)?")
# A year, a month and perhaps a day, run together like `202101` or `20210131`.
_RUN_TOGETHER = re.compile(r"\d{6}|\d{8}")
# A run of digits or of letters, like `31`, `jan` and `2021` in `31jan2021`.
_TOKEN = re.compile(r"\d+|[a-z]+")


class Period(NamedTuple):
    """The period that a cell names.

    Attributes:
        first: Its first day.
        kind: Its length, like `week` or `quarter`, if the spelling tells. A plain date does not,
            because it may stand for a day or for a longer period that starts then.
    """

    first: datetime.date
    kind: str | None = None


def month_start(year: int, months_later: int) -> datetime.date:
    """The first day of the month that comes `months_later` after January of `year`."""
    years_later, month_index = divmod(months_later, 12)
    return datetime.date(year + years_later, month_index + 1, 1)


def parse_single(text: str, order: str) -> Period:
    """The day or month that a lower-case text names. Raises `ValueError` if it names none.

    `order` is `day-first` or `month-first`, and matters only to a date like `01/02/2021`.
    """
    if _DECIMAL_YEAR.fullmatch(text):
        years = float(text.replace(",", "."))
        # The fraction may mark a month's start or its middle. With a quarter of a month taken off,
        # both round to that month.
        months = round(years * 12 - 0.25)
        return Period(month_start(0, months))
    excel = _EXCEL_NUMBER.fullmatch(text)
    if excel and int(excel["days"]) in _EXCEL_DAYS:
        return Period(_EXCEL_EPOCH + datetime.timedelta(days=int(excel["days"])))
    if _RUN_TOGETHER.fullmatch(text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"
    numbers, named_month = _numbers_and_named_month(text)
    return _assembled(numbers, named_month, order)


def _numbers_and_named_month(text: str) -> tuple[list[str], int | None]:
    """A date's numbers as they are written, and the month that it names in words, if any.

    Raises `ValueError` if the text's words show that it is no single date.
    """
    tokens = _TOKEN.findall(" ".join(vocabulary.words(text)))
    for word, following in pairwise(tokens):
        if vocabulary.names_numbered_period(word) and following.isdigit():
            raise ValueError("the 2 of `week 2 January 2021` is no day")
    numbers = [token for token in tokens if token.isdigit()]
    months = list(filter(None, map(vocabulary.month_number, tokens)))

    if not months:
        # The only letter that a date in digits may have is the M of `2021M03`.
        if any(token != "m" and not token.isdigit() for token in tokens):
            raise ValueError("a word is no month")
        return numbers, None
    # In a full date the first of two may be a weekday, like the French `mar. 5 janv. 2021`.
    most_months = 2 if len(numbers) >= 2 else 1
    if len(months) > most_months:
        raise ValueError("several months are named")
    return numbers, months[-1]


def _assembled(numbers: list[str], named_month: int | None, order: str) -> Period:
    """The day or month that a date's parts make. Raises `ValueError` if they make none.

    `numbers` are in the order written, with the year first or last. `order` tells day from month.
    """
    if not numbers:
        raise ValueError("there is no year")
    if len(numbers[0]) == 4:  # After a leading year, the month always comes before the day.
        year_text, *others = numbers
    else:
        *others, year_text = numbers
        if order == "day-first":
            others.reverse()
    month_and_day = [int(number) for number in others]
    if named_month:
        month_and_day.insert(0, named_month)

    year = _full_year(year_text)
    if len(month_and_day) == 2:
        month, day = month_and_day
        return Period(datetime.date(year, month, day))
    # Two short numbers like `03/21` could be many things, so a month needs a name or a full year.
    if len(month_and_day) == 1 and (named_month or len(year_text) == 4):
        return Period(datetime.date(year, month_and_day[0], 1), "month")
    raise ValueError("the numbers make neither a day nor a month")


def _full_year(digits: str) -> int:
    """The year that four or two digits stand for. Raises `ValueError` for any other number."""
    year = int(digits)
    if len(digits) == 4:
        return year
    if len(digits) != 2:
        raise ValueError("a year has two digits or four")
    century = 2000 if year <= _LAST_SHORT_YEAR_AFTER_2000 else 1900
    return century + year
