"""Reading a table with a row for each site.

A *qualifier* is a column of text, such as the country, which can tell apart sites of one name. The
*seasons* are the Fourier terms of the rain: its mean `a0`, then `a1, b1` and so on. A heading's
*key* is its letters and digits, without case, accents or unit.
"""

import difflib
import re
from collections import Counter
from pathlib import Path

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.layout import is_missing, is_value
from malariajax.files.tables.table import TextTable
from malariajax.programmes.catalogue import BUILT_IN, Catalogue
from malariajax.programmes.sites import SiteArrays, Sites
from malariajax.programmes.tables.common import (
    TableSource,
    as_table,
    checked_numbers,
    first_row,
    key_of,
    name_heading,
    texts,
    without_unit,
)
from malariajax.programmes.values import (
    PREVALENCE,
    SEASONS,
    SET_BY_THE_FIT,
    SHARES_MAY_MISS,
    SPECIES,
)

# What a site can have beside the model's parameters.
_OBSERVED = {
    "prevalence": PREVALENCE,
    "a0": Quantity("mean rain", low=0, above_low=True),
    **dict.fromkeys(SEASONS[1:], Quantity("amplitude of the rain")),
}
# Other headings, as `key_of` gives them.
_SYNONYMS = {
    "population": "pop people inhabitants habitants populacao totalpopulation populationtotal",
    "prevalence": "pfpr pfpr210 prev prevalencia parasiteprevalence malariaprevalence",
    "net_use": "netuse netusage itnuse llinuse bednetuse itnusage",
    "treated": "ft treatment treatmentcoverage",
    "resistance": "pyrethroidresistance insecticideresistance resistencia",
    # The seasons as mrc-ide/site names them.
    **dict(zip(SEASONS, ("g0", "g1", "h1", "g2", "h2", "g3", "h3"), strict=True)),
}
# Coverage may mean owning a net, and not using one, so these get a question.
_NEARLY_SYNONYMS = dict.fromkeys(("netcoverage", "itncoverage", "llincoverage"), "net_use")
# What a key can end in and still mean the same: the year of `Population 2027`, or `percent`.
_IDLE_ENDING = re.compile(r"(?<=population)\d{4}$|percent$")
# In another letter case, a symbol no longer than this is another thing: PV is not Pv.
_LONGEST_SYMBOL = 3
# How alike an unknown heading must be to a known one to be taken for a misspelling of it.
_LIKENESS = 0.8


def read_sites(source: TableSource, catalogue: Catalogue = BUILT_IN) -> Sites:
    """The checked sites of a table, whose columns may be any of the catalogue's parameters.

    The source `example` is the table that we ship, unless a file has that name.
    """
    is_example = isinstance(source, str | Path) and str(source) == "example"
    if is_example and not Path("example").exists():
        source = Path(__file__).with_name("example.csv")
    table = as_table(source, "sites")
    site_heading = name_heading(table)
    values, qualifiers, unused = _sorted_columns(table, site_heading, catalogue)
    if site_heading is None:
        raise _lacking(table, "site")
    for name in ("population", "prevalence"):
        if name not in values:
            raise _lacking(table, name)
    names = _names(table, site_heading)

    notes = [f"{table.name}: not used: {', '.join(unused)}."] if unused else []
    values |= _whole_seasons(table, values)
    values |= _all_species(table, values)
    for name, column in values.items():
        row = first_row(np.isnan(column))
        # A site without a population or prevalence fails alone, later.
        if row is not None and name in catalogue.parameters and name != "population":
            usual = catalogue.parameters[name].value
            values[name] = np.where(np.isnan(column), usual, column)
            notes.append(
                f"{table.name}: {name} is blank on line {table.lines[row]}, and is taken as "
                f"{usual:g} wherever it is."
            )
    return Sites(names, qualifiers, _labels(table, names, qualifiers), values, tuple(notes))


def _sorted_columns(
    table: TextTable, site_heading: str | None, catalogue: Catalogue
) -> tuple[SiteArrays, SiteArrays, list[str]]:
    """The known numbers by our names, the texts by heading, and the headings of other numbers."""
    quantities = {name: each.quantity for name, each in catalogue.parameters.items()} | _OBSERVED
    values = {}
    qualifiers = {}
    unused = []
    for heading, cells in table.columns.items():
        name = _value_named(table, heading, quantities)
        if name in values:
            raise InputError(f"{table.name} has two columns for {name}.")
        if name:
            # A price may be written with a dollar sign, which is taken out of the cells.
            plain = table.without("$") if name.startswith("cost_") else table
            values[name] = checked_numbers(plain, heading, quantities[name])
        elif heading == site_heading:
            continue
        elif all(is_value(cell.strip("$% ")) or is_missing(cell) for cell in cells):
            _refuse_near_miss(table, heading, quantities)
            unused.append(heading)
        else:
            qualifiers[heading] = texts(table, heading)
    return values, qualifiers, unused


def _lacking(table: TextTable, what: str) -> InputError:
    return InputError(f"{table.name} has no {what} among: {', '.join(table.columns)}.")


def _names(table: TextTable, heading: str) -> np.ndarray:
    """The sites' names. Raises if there is no site, or one has no name."""
    names = texts(table, heading)
    if not len(names):
        raise InputError(f"{table.name} has no site.")
    table.reject_rows(names == "", heading, "is empty. Give each site a name.")
    return names


def _value_named(table: TextTable, heading: str, known: dict[str, Quantity]) -> str | None:
    """Which of the `known` values a heading means: exactly, or by one spelling alone."""
    name = without_unit(heading)
    if name not in known:
        key = _IDLE_ENDING.sub("", key_of(heading))
        alike = [each for each in known if key in _spellings(each)]
        if len(alike) != 1:
            return None
        (name,) = alike
    if name in SET_BY_THE_FIT:
        raise InputError(f"{table.name}: {name} follows from the prevalence. Take its column out.")
    return name


def _spellings(name: str) -> list[str]:
    """The keys of the headings that mean a value. A short symbol's own key is not among them."""
    synonyms = _SYNONYMS.get(name, "").split()
    is_symbol = len(name) <= _LONGEST_SYMBOL and name not in SEASONS
    return synonyms if is_symbol else [key_of(name), *synonyms]


def _refuse_near_miss(table: TextTable, heading: str, known: dict[str, Quantity]) -> None:
    """Raise if an unknown heading is much like a known one, since it must not be passed over."""
    # A column of the weather is only noted as unused, however like a parameter's name it is.
    if vocabulary.role(heading) in ("temperature", "rain"):
        return
    by_key = {key_of(name): name for name in known} | _NEARLY_SYNONYMS
    nearest = difflib.get_close_matches(key_of(heading), by_key, n=1, cutoff=_LIKENESS)
    if nearest:
        raise InputError(
            f"{table.name}: unknown column {heading!r}. Did you mean {by_key[nearest[0]]!r}? If "
            "not, take it out."
        )


def _whole_seasons(table: TextTable, values: SiteArrays) -> SiteArrays:
    """The seasons' terms without blanks. A row must give all of them, or none for no season."""
    given = [name for name in SEASONS if name in values]
    if not given:
        return {}
    if "a0" not in given:
        raise InputError(f"{table.name} has {given[0]} but not a0, the mean that it varies about.")
    is_blank = np.array([np.isnan(values[name]) for name in given])
    row = first_row(np.asarray(is_blank.any(axis=0) & ~is_blank.all(axis=0)))
    if row is not None:
        lacking = given[is_blank[:, row].argmax()]
        raise InputError(f"{table.name}, line {table.lines[row]}: the seasons lack {lacking}.")
    no_season = dict.fromkeys(given, 0) | {"a0": 1}
    return {name: np.nan_to_num(values[name], nan=no_season[name]) for name in given}


def _all_species(table: TextTable, values: SiteArrays) -> SiteArrays:
    """Every species' share, if any has a column. Unless it is given, gambiae makes up the rest."""
    if values.keys().isdisjoint(SPECIES):
        return {}
    none = np.zeros(len(table))
    shares = {name: np.nan_to_num(values.get(name, none)) for name in SPECIES[1:]}
    others = sum(shares.values())
    given = values.get("gambiae", np.nan)
    shares["gambiae"] = np.where(np.isnan(given), np.maximum(1 - others, 0), given)
    row = first_row(abs(shares["gambiae"] + others - 1) > SHARES_MAY_MISS)
    if row is not None:
        raise InputError(
            f"{table.name}, line {table.lines[row]}: the species' shares must sum to 1."
        )
    return shares


def _labels(table: TextTable, names: np.ndarray, qualifiers: SiteArrays) -> np.ndarray:
    """Distinct names, like `Central (GHA)`: by one qualifier if that will do, or else by all."""
    counts = Counter(names.tolist())

    def qualified_by(columns: list[np.ndarray]) -> list[str]:
        labels = names.tolist()
        for row, name in enumerate(labels):
            if counts[name] > 1:
                labels[row] = f"{name} ({', '.join(column[row] for column in columns)})"
        return labels

    for column in qualifiers.values():
        labels = qualified_by([column])
        if len(set(labels)) == len(labels):
            return np.array(labels)
    labels = qualified_by(list(qualifiers.values()))
    repeated, times = Counter(labels).most_common(1)[0]
    if times == 1:
        return np.array(labels)
    first, second, *_ = (row for row, label in enumerate(labels) if label == repeated)
    raise InputError(
        f"{table.name}, lines {table.lines[first]} and {table.lines[second]}: two sites are called "
        f"{str(names[first])!r}. Tell them apart by a column such as country."
    )
