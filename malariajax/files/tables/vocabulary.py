"""What headings mean, in English, French and Portuguese and in climate data's abbreviations.

`word_lists` has the sets of words. A *known* word is one that headings often have, and a *filler*
one that adds nothing to a heading's meaning, like `name` in `district name`.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from malariajax.files.tables import word_lists

ROLES = ("temperature", "minimum", "maximum", "rain", "cases", "date", "site")
"""What a column can be used for. `minimum` and `maximum` are those of temperature."""

# The same few headings are asked about many times. The bound is for callers that pass cells.
_CACHE_SIZE = 4096
# These two bound the search for the known words within a word that is run together.
_MOST_LETTERS_SEARCHED = 60
_LONGEST_KNOWN_WORD = 20

# A degree sign, or the point between `min` and `T` in `minT`.
_HIDDEN_WORD_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|[°º]")
# Like `t2m`.
_WORD = re.compile(r"[a-z0-9]+")
# Like `sheet` in `sheet2`.
_LETTERS = re.compile(r"[a-z]+")
# DHIS2's word for a site, like `Organisation unit` or `org_unit`.
_ORGANISATION_UNIT = re.compile(r"(organi[sz]ation|org)[ _]?unit", re.IGNORECASE)
# Like `lag2`.
_NUMBERED_LAG = re.compile(r"lag\d+")
# Everything from the first bracket on, like `(mm) daily` in `rain (mm) daily`.
_FROM_BRACKET = re.compile(r"[(\[].*")
# Like `Velmora` and `rain` in `Velmora_rain`.
_TITLE_TOKEN = re.compile(r"[^\s_-]+")
# Five to seven digits like `63740`, but not a year and month like `202101`.
_STATION_NUMBER = re.compile(r"(?!(19|20)\d\d[01]\d$)\d{5,7}")
# A sign of an age group, like `<5` or `15+`.
_DIGIT_OR_COMPARISON = re.compile(r"[\d<>+]")
# The first digit of a value like `25.1`, but not that of a unit like `0.1 mm`.
_START_OF_A_NUMBER = re.compile(r"(?!0[.,]1 ?[^\d\s])\d")

# A heading of the part on the left may have words of that on the right too:
# `week start date`, `year week`, `data value`.
_COMPANION_PARTS = {"date": "week", "week": "year", "value": "date"}


@functools.lru_cache(maxsize=_CACHE_SIZE)
def words(text: str) -> tuple[str, ...]:
    """The words of a text, without case or accents: `minT (°C)` gives min, t and c."""
    spaced = _HIDDEN_WORD_BREAK.sub(" ", text)
    # Decomposing makes each accent a character of its own, which can then be dropped.
    decomposed = unicodedata.normalize("NFKD", spaced.casefold())
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    return tuple(_WORD.findall(unaccented))


@functools.lru_cache(maxsize=_CACHE_SIZE)
def heading_words(heading: str) -> tuple[str, ...]:
    """The `words` of a heading, with any that are run together, like `rainsum`, taken apart."""
    heading = _ORGANISATION_UNIT.sub("organisationunit", heading)
    found = []
    for word in words(heading):
        pieces = _known_pieces(word[:_MOST_LETTERS_SEARCHED])
        found.extend(pieces or [word])
    return tuple(found)


def _known_pieces(word: str) -> tuple[str, ...] | None:
    """The known words that `word` is wholly made of, or `None` if there are no such words.

    Words of one or two letters turn up by chance, so the only such pieces are a last `id` or `mm`.
    """
    if word in word_lists.KNOWN:
        is_piece = len(word) > 2 or word in ("id", "mm")
        return (word,) if is_piece else None
    longest = min(len(word) - 2, _LONGEST_KNOWN_WORD)
    for length in range(longest, 2, -1):
        first = word[:length]
        if first not in word_lists.KNOWN:
            continue
        if rest := _known_pieces(word[length:]):
            return (first, *rest)
    return None


def role(heading: str) -> str | None:
    """Which measurement a heading names: temperature, minimum, maximum, rain, cases or `None`."""
    found = set(heading_words(heading))
    if "%" in heading or _names_another_quantity(found):
        return None
    is_minimum = bool(found & (word_lists.MINIMUM | word_lists.MINIMUM_TEMPERATURE))
    is_maximum = bool(found & (word_lists.MAXIMUM | word_lists.MAXIMUM_TEMPERATURE))
    if _names_temperature(found):
        if is_minimum:
            return "minimum"
        return "maximum" if is_maximum else "temperature"
    if found & word_lists.CASES:
        return None if found & word_lists.NOT_CASE_COUNTS else "cases"
    # The least or the heaviest rain of a period does not tell how much fell.
    if found & word_lists.RAIN and not (is_minimum or is_maximum):
        return "rain"
    return None


def _names_another_quantity(found: set[str]) -> bool:
    """Whether a heading's words show something like soil temperature, a lag or a rate of cases."""
    if any(map(_NUMBERED_LAG.fullmatch, found)):
        return True
    others = found & word_lists.OTHER_QUANTITIES
    if found & word_lists.RAIN:
        # Rain may be a `precipitation rate`, and may be in `m of water equivalent`.
        return bool(others - {"water"})
    return bool(others) or "rate" in found


def _names_temperature(found: set[str]) -> bool:
    """Whether a heading's words name a temperature, be it the mean or an extreme."""
    extremes = word_lists.MINIMUM_TEMPERATURE | word_lists.MAXIMUM_TEMPERATURE
    if found & word_lists.TEMPERATURE or found & extremes:
        return True
    # A bare T counts beside a statistic, as in `T max`, or with no more than a scale: `T (°C)`.
    statistics = word_lists.MINIMUM | word_lists.MAXIMUM | word_lists.MEAN
    has_statistic = bool(found & statistics)
    return "t" in found and (has_statistic or found <= {"t", "c", "k", "f"})


def headings_of(part: str, headings: Iterable[str]) -> list[str]:
    """The headings that name `part` and nothing else, apart from fillers and what is in brackets.

    `part` is a key of `word_lists.PARTS`, such as `date`, `month`, `latitude`, `value` or `unit`.
    """
    part_words = word_lists.PARTS[part]
    allowed = part_words | word_lists.PART_FILLERS
    if part in _COMPANION_PARTS:
        allowed |= word_lists.PARTS[_COMPANION_PARTS[part]]

    matches = []
    for heading in headings:
        found = set(heading_words(_before_brackets(heading)))
        if found == {"day", "of", "year"}:
            found = {"doy"}
        if found & part_words and found <= allowed:
            matches.append(heading)
    return matches


def first_heading_of(part: str, headings: Iterable[str]) -> str | None:
    """The first heading that names `part`, such as `year` or `week`, or `None` if none does."""
    matches = headings_of(part, headings)
    return matches[0] if matches else None


def site_headings(headings: Sequence[str], spelled_out: bool = False) -> list[str]:
    """The headings that may name a site, best first.

    With `spelled_out`, those of codes, like `ISO3` and `orgunit`, are left out.
    """
    matches = []
    for site_word in word_lists.SITE_WORDS:  # Like `site` and `district`, in order of preference.
        if spelled_out and site_word in word_lists.SITE_CODE_WORDS:
            continue
        for heading in headings:
            found = set(heading_words(heading))
            is_match = site_word in found and found - {site_word} <= word_lists.FILLERS
            if is_match and heading not in matches:
                matches.append(heading)
    return matches


def is_key(heading: str) -> bool:
    """Whether a column says where or when, or identifies its row, and so measures nothing."""
    key_parts = [part for part in word_lists.PARTS if part != "value"]
    if any(headings_of(part, [heading]) for part in key_parts):
        return True
    return _is_identifier(heading) or bool(site_headings([heading]))


def _is_identifier(heading: str) -> bool:
    """Whether a heading is like `index`, `elevation` or `gauge id`."""
    found = heading_words(heading)
    if not found:
        return False
    return set(found) <= word_lists.IDENTIFIERS or found[-1] in ("id", "code")


def has_known_word(text: str) -> bool:
    """Whether a text has a word of three or more letters that headings are known to have."""
    return any(word in word_lists.KNOWN and len(word) > 2 for word in heading_words(text))


def is_aggregate(name: str) -> bool:
    """Whether a site or sheet has a name like `Grand Total` or `National`, and so sums others."""
    found = set(words(name))
    return bool(found) and found <= word_lists.AGGREGATES


def is_aggregate_site(name: str) -> bool:
    """Whether a site sums others, as one called `National` or `Kano Total` does."""
    has_total = not word_lists.TOTALS.isdisjoint(words(name))
    return has_total or is_aggregate(name)


def is_no_count_of_cases(name: str) -> bool:
    """Whether a variable's name says that it is of deaths, of tests or of a rate."""
    found = set(heading_words(name))
    telling_words = word_lists.NOT_CASE_COUNTS | {"rate", "tested", "tests"}
    return "%" in name or bool(found & telling_words)


def names_variables(heading: str) -> bool:
    """Whether a heading is that of a column of variables' names, like DHIS2's `Data`."""
    run_together = "".join(words(heading))
    return run_together.removesuffix("name") in word_lists.VARIABLE_COLUMNS


def names_numbered_period(word: str) -> bool:
    """Whether a word is like `week` or `dekad`, which the period's number may follow."""
    return any(headings_of(part, [word]) for part in ("week", "quarter", "dekad", "pentad"))


def is_qualifier(heading: str) -> bool:
    """Whether a heading is only like `min` or `total`, and needs another to say of what."""
    found = set(words(_before_brackets(heading)))
    return bool(found) and found <= word_lists.QUALIFIERS


def place_in(sheet_name: str) -> str:
    """The place that a sheet is named after, like `Velmora` in `Velmora rain`, or an empty text."""
    place = sheet_name
    if role(sheet_name):
        tokens = _TITLE_TOKEN.findall(_before_brackets(sheet_name))
        place = " ".join(filter(is_proper_name, tokens))
    if _STATION_NUMBER.fullmatch(place):  # Having no letters, it would pass for a mere label.
        return place
    return "" if _is_sheet_label(place) else place


def _is_sheet_label(sheet_name: str) -> bool:
    """Whether a sheet's name says nothing of a place, like `Sheet2`, `2021` or `Jan 2021`."""
    found = _LETTERS.findall(" ".join(words(sheet_name)))
    return all(word in word_lists.SHEET_LABELS or month_number(word) for word in found)


def may_be_a_place(heading: str) -> bool:
    """Whether a heading could be a place's name, because it does not say what is measured."""
    found = set(heading_words(heading))
    quantities = word_lists.TEMPERATURE | word_lists.RAIN | word_lists.CASES
    # Places have names like `Sea View` too.
    quantities |= word_lists.OTHER_QUANTITIES - {"sea", "land", "water"}
    if found & quantities:
        return False
    # `NOT_PLACES` has words that go with a variable and name no place, like `adults` or `wind`.
    if found <= word_lists.NOT_PLACES | word_lists.KNOWN:
        return False
    # `New Bussa` may be a place, but `wind_speed` is not.
    return not (found & word_lists.NOT_PLACES and heading.islower())


def is_proper_name(text: str) -> bool:
    """Whether a text could be a place's name: capitalised, and no age group or usual heading."""
    if not text[:1].isupper() or _DIGIT_OR_COMPARISON.search(text):
        return False
    # `Bo` is a name, but `F` and `PF` are abbreviations.
    if len(text) <= 2 and not text[1:].islower():
        return False
    found = set(words(text))
    return found.isdisjoint(word_lists.NOT_PLACES) and not found <= word_lists.KNOWN


@functools.lru_cache(maxsize=_CACHE_SIZE)
def month_number(word: str) -> int | None:
    """The month, from 1 to 12, whose name starts with a word of three or more lower-case letters.

    It is `None` if there is no such month, or more than one: `jui` may be juin or juillet.
    """
    if len(word) < 3:
        return None
    matches = []
    for number, names in enumerate(word_lists.MONTHS, start=1):
        if any(name.startswith(word) for name in names.split()):
            matches.append(number)
    return matches[0] if len(matches) == 1 else None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row gives its columns' units: it has no number, and some cell is just a unit."""
    if any(map(_START_OF_A_NUMBER.match, cells)):
        return False
    return any(map(_is_unit, cells))


def _is_unit(cell: str) -> bool:
    """Whether a cell has only the words of a unit, like `mm/day`."""
    found = set(words(cell))
    return bool(found) and found <= word_lists.UNITS


def _before_brackets(heading: str) -> str:
    return _FROM_BRACKET.sub("", heading)
