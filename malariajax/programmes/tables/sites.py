"""A table of sites. docs/programmes.md describes it."""

import difflib
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import tidy
from malariajax.files.tables.columns import Column
from malariajax.files.tables.layout import is_missing, is_total, is_value
from malariajax.files.tables.table import TextTable, read_table
from malariajax.programmes.model.preset import SEASONS
from malariajax.programmes.model.structure import SPECIES
from malariajax.programmes.model.values import PARAMETERS, PREVALENCE, SET_BY_THE_FIT
from malariajax.programmes.sites import Sites

TableSource = str | os.PathLike[str] | Mapping[str, Any] | Any
"""A file, or columns by heading such as a DataFrame."""

_QUANTITIES = {name: each.quantity for name, each in PARAMETERS.items()} | {
    "prevalence": PREVALENCE,
    "a0": Quantity("mean rain", low=0, above_low=True),
    **dict.fromkeys(SEASONS[1:], Quantity("amplitude of the rain")),
}
_SYNONYMS = {
    "population": "pop people inhabitants habitants populacao totalpopulation populationtotal",
    "prevalence": "pfpr pfpr210 prev prevalencia parasiteprevalence malariaprevalence",
    "net_use": "netuse netusage itnuse llinuse bednetuse itnusage",
    "treated": "ft treatment treatmentcoverage",
    "resistance": "pyrethroidresistance insecticideresistance resistencia",
    **{ours: f"{'g' if ours[0] == 'a' else 'h'}{ours[1]}" for ours in SEASONS},
}
_AREAS = ("unit", "area")
_COUNTRIES = {"country", "pays", "pais", "iso", "iso3"}
_MULTIPLES = re.compile(
    r"(?i)(millions?|\(m\)|1[ ,.]?000[ ,.]?000|1e6)"
    r"|thousands?|milliers|milhares|\(k\)|(?<![1-9])000|1000|‰"
)
_UNITS = re.compile(r"[(\[].*|%")


def as_table(source: TableSource, name: str, may_be_empty: bool = False) -> TextTable:
    """A file's table, or one made of columns that are at hand."""
    if isinstance(source, str | os.PathLike):
        return read_table(source, may_be_empty, sheet=name)
    try:
        columns = np.broadcast_arrays(*(_as_objects(source[heading]) for heading in source))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"{name} must be a file, or columns of one length by name.") from None
    cells = {str(h): Column(tidy(str(c)) for c in v) for h, v in zip(source, columns, strict=True)}
    count = max(map(len, columns), default=0)
    rows = np.flatnonzero([not is_total(cell) for cell in next(iter(cells.values()), ())])
    return TextTable(
        name, {h: own.take(rows) for h, own in cells.items()}, 1 + np.arange(count)[rows]
    )


def _as_objects(column: Any) -> np.ndarray:
    """NumPy would turn its finest dates into whole numbers."""
    is_dated = getattr(getattr(column, "dtype", None), "kind", "") == "M"
    return np.array(np.asarray(column).astype(str) if is_dated else column, object, ndmin=1)


def name_heading(table: TextTable) -> str | None:
    """The heading of the sites' names. A country is a site only if nothing smaller is named."""
    found = [h for h in table.columns if key_of(h).removesuffix("name") in _AREAS]
    found = vocabulary.site_headings(list(table.columns)) + found
    return min(found, key=lambda h: bool(_COUNTRIES & set(vocabulary.words(h))), default=None)


def key_of(heading: str) -> str:
    """A heading without case, accents, spaces or its unit."""
    return "".join(vocabulary.words(_UNITS.sub("", heading)))


def texts(table: TextTable, heading: str) -> np.ndarray:
    """A column of names, without the mark that keeps a spreadsheet from running them."""
    return np.array([re.sub(r"^'(?= *[=+@'-])", "", cell) for cell in table.columns[heading]], str)


def checked_numbers(table: TextTable, heading: str, quantity: Quantity) -> np.ndarray:
    """A column within its range, with NaN for blanks. A heading with % makes it percentages."""
    values = table.numbers(heading, counts=quantity.unit == "people")
    is_share = quantity.low == 0 and quantity.high <= 1
    if is_share and ("%" in heading or "percent" in heading.casefold()):
        is_bare = table.columns[heading].map(lambda cell: "%" not in cell, bool)
        if len(bare := values[is_bare & (values > 0)]) and bare.max() <= 1:
            row = int((is_bare & (values > 0)).argmax())
            raise table.fault(
                row,
                heading,
                "could be a share or a percentage. Put % in each cell, or take it out of the "
                "heading.",
            )
        values = values / np.where(is_bare, 100, 1)
    if multiple := _MULTIPLES.search(heading):
        if quantity.unit != "people":
            raise InputError(
                f"{table.name}: give {heading!r} as a plain value, not in {multiple[0]!r}."
            )
        values = table.numbers(heading) * (1e6 if multiple[1] else 1e3)
    for row in np.flatnonzero(quantity.excludes(values) | np.isinf(values))[:1]:
        if is_share and 1 < values[row] <= 100:
            advice = f"Write {values[row] / 100:g} or {values[row]:g}%, or put (%) in the heading."
            raise table.fault(row, heading, f"looks like a percentage, not a share. {advice}")
        raise table.fault(row, heading, f"is outside its valid range {quantity.valid_range}.")
    return values


def read_sites(source: TableSource) -> Sites:
    """Read and check a table with a row for each site. `example` is the one that we ship."""
    is_example = (
        isinstance(source, str | Path) and str(source) == "example" and not Path(source).exists()
    )
    table = as_table(Path(__file__).with_name("example.csv") if is_example else source, "sites")
    named, values, qualifiers, unused, notes = name_heading(table), {}, {}, [], []
    for heading, cells in table.columns.items():
        if (name := _value_named(table, heading)) in values:
            raise InputError(f"{table.name} has two columns for {name}.")
        if name:
            priced = table.without("$") if name.startswith("cost_") else table
            values[name] = checked_numbers(priced, heading, _QUANTITIES[name])
        elif heading != named and all(is_value(c.strip("$% ")) or is_missing(c) for c in cells):
            _refuse_near_miss(table, heading)
            unused.append(heading)
        elif heading != named:
            qualifiers[heading] = texts(table, heading)
    if missing := ["site"] * (not named) + [
        n for n in ("population", "prevalence") if n not in values
    ]:
        raise InputError(f"{table.name} has no {missing[0]} among: {', '.join(table.columns)}.")
    assert named is not None
    names = texts(table, named)
    if not len(names):
        raise InputError(f"{table.name} has no site.")
    for row in np.flatnonzero(names == "")[:1]:
        raise table.fault(row, named, "is empty. Give each site a name.")
    notes += [f"{table.name}: not used: {', '.join(unused)}."] * bool(unused)
    _complete_seasons(table, values)
    _complete_species(table, values)
    for name, column in values.items():
        if name in PARAMETERS and name != "population" and (blank := np.isnan(column)).any():
            values[name] = np.where(blank, PARAMETERS[name].value, column)
            notes.append(
                f"{table.name}: {name} is blank on line {table.lines[blank.argmax()]}, and is "
                f"taken as {PARAMETERS[name].value:g} wherever it is."
            )
    return Sites(names, qualifiers, _labels(table, names, qualifiers), values, tuple(notes))


def _value_named(table: TextTable, heading: str) -> str | None:
    key, bare = key_of(heading), _UNITS.sub("", heading).strip()
    key = re.sub(r"(?<=population)\d{4}$|percent$", "", key)
    # A short symbol, like PV, is another thing in another letter case.
    spelt = lambda n: [key_of(n)] * (len(n) > 3 or n in SEASONS) + _SYNONYMS.get(n, "").split()
    alike = [name for name in _QUANTITIES if key in spelt(name)]
    name = bare if bare in _QUANTITIES else alike[0] if len(alike) == 1 else None
    if name in SET_BY_THE_FIT:
        raise InputError(f"{table.name}: {name} follows from the prevalence. Take its column out.")
    return name


def _refuse_near_miss(table: TextTable, heading: str) -> None:
    """A misspelt parameter must not be passed over."""
    if vocabulary.role(heading) in ("temperature", "rain"):
        return
    known = {key_of(name): name for name in _QUANTITIES}
    known |= dict.fromkeys(("netcoverage", "itncoverage", "llincoverage"), "net_use")
    for nearest in difflib.get_close_matches(key_of(heading), known, n=1, cutoff=0.8):
        raise InputError(
            f"{table.name}: unknown column {heading!r}. Did you mean {known[nearest]!r}? If not, "
            "take it out."
        )


def _complete_seasons(table: TextTable, values: dict[str, np.ndarray]) -> None:
    """A row that gives no term has no season."""
    given = [name for name in SEASONS if name in values]
    if given and "a0" not in given:
        raise InputError(f"{table.name} has {given[0]} but not a0, the mean that it varies about.")
    blank = np.array([np.isnan(values[name]) for name in given]).reshape(-1, len(table.lines))
    for row in np.flatnonzero(blank.any(axis=0) & ~blank.all(axis=0))[:1]:
        name = given[blank[:, row].argmax()]
        raise InputError(f"{table.name}, line {table.lines[row]}: the seasons lack {name}.")
    values |= {name: np.nan_to_num(values[name], nan=name == "a0") for name in given}


def _complete_species(table: TextTable, values: dict[str, np.ndarray]) -> None:
    """Unless it is given, gambiae makes up the rest."""
    if not set(SPECIES) & set(values):
        return
    values |= {
        name: np.nan_to_num(values.get(name, 0 * values["prevalence"])) for name in SPECIES[1:]
    }
    others, own = sum(values[name] for name in SPECIES[1:]), values.get("gambiae", np.nan)
    values["gambiae"] = np.where(np.isnan(own), np.maximum(1 - others, 0), own)
    for row in np.flatnonzero(abs(values["gambiae"] + others - 1) > 0.02)[:1]:
        raise InputError(
            f"{table.name}, line {table.lines[row]}: the species' shares must sum to 1."
        )


def _labels(table: TextTable, names: np.ndarray, qualifiers: dict[str, np.ndarray]) -> np.ndarray:
    counts, labels = Counter(names.tolist()), []
    for columns in [[], *([column] for column in qualifiers.values()), [*qualifiers.values()]]:
        labels = [
            f"{name} ({', '.join(c[row] for c in columns)})" if counts[name] > 1 else name
            for row, name in enumerate(names.tolist())
        ]
        if len(set(labels)) == len(labels):
            return np.array(labels)
    repeated = Counter(labels).most_common(1)[0][0]
    first, second, *_ = (row for row, label in enumerate(labels) if label == repeated)
    raise InputError(
        f"{table.name}, lines {table.lines[first]} and {table.lines[second]}: two sites are called "
        f"{str(names[first])!r}. Tell them apart by a column such as country."
    )
