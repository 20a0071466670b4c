"""A plan's table, with a row a round. docs/programmes.md describes it."""

import os
from collections import defaultdict

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError, require_known
from malariajax.files.results.formats import TABLE_VERSION
from malariajax.files.tables import date_columns, dates, spellings, vocabulary
from malariajax.files.tables.layout import is_missing
from malariajax.files.tables.table import TextTable
from malariajax.programmes.model.structure import INTERVENTIONS, PRODUCTS, VACCINES
from malariajax.programmes.sites import Rounds, Sites, Span
from malariajax.programmes.tables.sites import (
    TableSource,
    as_table,
    checked_numbers,
    key_of,
    name_heading,
    texts,
)

_HEADINGS = {
    "intervention": "intervention interventions intervencao lever activity type",
    "product": "product produit produto nettype insecticide",
    "coverage": "coverage couverture cobertura cov coveragepercent",
}
_SPELLINGS = {
    "nets": "net itn itns llin llins bednet bednets milda mii moustiquaires mosquiteiros",
    "spray": "spraying irs indoorresidualspraying pid pidom pulverisation",
    "smc": "cps chemoprevention seasonalmalariachemoprevention spaq",
    "vaccine": "vaccines vaccination vaccin vacina",
    "pyrethroid": "pyrethroidonly standard pyrethrinoide",
    "pbo": "pyrethroidpbo",
    "chlorfenapyr": "pyrethroidchlorfenapyr pyrrole ig2 interceptorg2",
    "actellic": "pirimiphosmethyl actellic300cs",
    "sumishield": "clothianidin",
    "r21": "r21matrixm",
    "rtss": "rtssas01 mosquirix",
}
_PROPER = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_REPEATS = {"end", "until", "fin", "cycles", "rounds", "months", "duration", "repeat", "every"}
_EVERY_SITE = ("all", "*", "all sites")
_COVERAGE = Quantity("share reached", low=0, high=1)


def proper_name(text: str) -> str:
    """Our name for an intervention or product, however it is spelt."""
    key = "".join(vocabulary.words(text))
    return _PROPER.get(key, key)


def read_rounds(
    source: TableSource, sites: Sites, span: Span, order: str | None = None
) -> tuple[Rounds, list[str]]:
    """The coverages, and notes on how they were understood. `order` is that of day and month."""
    table = as_table(source, "plan", may_be_empty=True)
    found = {
        role: next((h for w in words.split() for h in table.columns if key_of(h) == w), None)
        for role, words in _HEADINGS.items()
    }
    named, kind = name_heading(table), found["intervention"] or found["product"]
    for role, heading in {
        "site": named,
        "intervention": kind,
        "coverage": found["coverage"],
    }.items():
        if heading is None and table.columns:
            raise InputError(f"{table.name} has no {role} among: {', '.join(table.columns)}.")
    if not len(table):
        return {}, [f"{table.name} has no rounds."] * isinstance(source, str | os.PathLike)
    assert named is not None
    assert found["coverage"] is not None
    if (
        "format_version" in table.columns
        and (table.numbers("format_version") > TABLE_VERSION).any()
    ):
        raise InputError(f"{table.name} is from a later release than this one.")
    coverages, heading = checked_numbers(table, found["coverage"], _COVERAGE), found["coverage"]
    months, notes = _months(table, span, order)
    notes += _unused(table, {named, *found.values()}, sites)
    rounds: Rounds = defaultdict(lambda: np.zeros((len(sites), span.months)))
    places, seen = _places(table, named, sites), {}
    for row in np.argsort(months, kind="stable").tolist():
        product, month = _product(table, row, found["intervention"], found["product"]), months[row]
        if np.isnan(coverages[row]):
            raise table.fault(row, heading, "is not a share like 0.8.")
        if coverages[row] == 1 and PRODUCTS[product] == "nets":
            raise table.fault(row, heading, "would take endless nets, as they go out at random.")
        for site in places[row]:
            if (other := seen.setdefault((site, month, PRODUCTS[product]), row)) != row:
                raise InputError(
                    f"{table.name}, lines {table.lines[other]} and {table.lines[row]}: "
                    f"{sites.labels[site]} gets {PRODUCTS[product]} twice in one month."
                )
        if product in VACCINES:  # It goes on until a later row changes it.
            for earlier in set(VACCINES) & set(rounds):
                rounds[earlier][places[row], month:] = 0
        rounds[product][places[row], month : None if product in VACCINES else month + 1] = (
            coverages[row]
        )
    return dict(rounds), notes


def _unused(table: TextTable, used: set[str | None], sites: Sites) -> list[str]:
    """A note on the other columns. One that would make a row several rounds is refused."""
    known = {*map(key_of, sites.qualifiers), "quantity", "cost", "formatversion"}
    others = [h for h in table.columns if h not in used and key_of(h) not in known]
    for heading in others:
        if _REPEATS & set(vocabulary.heading_words(heading)):
            raise InputError(
                f"{table.name}: a row is one month's round, so {heading!r} cannot be heeded. Give "
                "a row for each month, and take that column out."
            )
    others = [heading for heading in others if not vocabulary.is_key(heading)]
    return [f"{table.name}: not used: {', '.join(others)}."] * bool(others)


def _months(table: TextTable, span: Span, order: str | None) -> tuple[np.ndarray, list[str]]:
    """Each row's month, counted from the first."""
    headings = vocabulary.headings_of("date", table.columns)
    if headings and order is None:  # Rounds are on the first, which tells 01/06/2027's order.
        read = {
            o: [spellings.parse(c, o) for c in table.columns[headings[0]]] for o in dates.ORDERS
        }
        on_firsts = [o for o, days in read.items() if all(d and d[0].day == 1 for d in days)]
        order = next(iter(on_firsts), None)
    for heading in headings[:1]:
        for cell in (c for c in table.columns[heading].texts if len(c) == 4 and c.isdigit()):
            raise table.fault(table.columns[heading].index(cell), heading, "needs a month too.")
    found = date_columns.table_dates(table, None, order)
    if found is None or (found.period == "year" and not headings):
        raise InputError(f"{table.name} has no day or month among: {', '.join(table.columns)}.")
    if found.period not in (None, "day", "month"):
        raise InputError(
            f"{table.name} has dates that span a period ({found.period}). A row is one month's "
            "round, so give a row for each month."
        )
    months = (found.days.astype("datetime64[M]") - span.first).astype(int)
    for row in np.flatnonzero((months < 0) | (months >= span.months))[:1]:
        raise InputError(
            f"{table.name}, line {table.lines[row]}: the date {found.days[row]} is outside the "
            f"plan, {span}. Correct it, or change --start or --years."
        )
    later = np.flatnonzero(found.days != found.days.astype("datetime64[M]"))
    return months, [
        f"{table.name}: rounds are taken on the first of their month, as for {found.days[row]}."
        for row in later[:1]
    ]


def _places(table: TextTable, named: str, sites: Sites) -> list[list[int]]:
    """For each row, its site; or every site."""
    index, exact = (
        defaultdict(set),
        {label: {row} for row, label in enumerate(sites.labels.tolist())},
    )
    for row, names in enumerate(zip(sites.names.tolist(), sites.labels.tolist(), strict=True)):
        for name in names:
            index[vocabulary.words(name) or name].add(row)
    shared = [
        (texts(table, heading), [vocabulary.words(cell) for cell in column.tolist()])
        for heading in table.columns
        for own, column in sites.qualifiers.items()
        if heading != named and key_of(heading) == key_of(own)
    ]
    of_sites = {key_of(named), *map(key_of, sites.qualifiers)}
    unshared = [h for h in vocabulary.site_headings([*table.columns]) if key_of(h) not in of_sites]
    places = []
    for row, name in enumerate(texts(table, named).tolist()):
        found = exact.get(name) or index.get(vocabulary.words(name) or name, set())
        is_every = not found and name.casefold() in _EVERY_SITE
        try:
            if not found and not is_every:
                require_known("site", name, sites.labels.tolist())
        except InputError as error:
            raise InputError(f"{table.name}, line {table.lines[row]}: {error}") from None
        for heading in (h for h in unshared if is_every and table.columns[h][row]):
            raise table.fault(
                row, heading, "cannot choose among the sites, which lack that column."
            )
        found = set(range(len(sites))) if is_every else found
        for cells, theirs in shared:
            found = {
                s for s in found if not cells[row] or theirs[s] == vocabulary.words(cells[row])
            }
        if not found:
            raise table.fault(
                row, named, "matches no site together with the other cells of its row."
            )
        if len(found) > 1 and not is_every:
            choices = " or ".join(repr(str(sites.labels[site])) for site in sorted(found))
            raise table.fault(row, named, f"could be {choices}. Write one of those.")
        places.append(sorted(found))
    return places


def _product(table: TextTable, row: int, intervention: str | None, product: str | None) -> str:
    cells = [table.columns[h][row] if h else "" for h in (intervention, product)]
    kind, name = ("" if is_missing(cell) else proper_name(cell) for cell in cells)
    if kind in PRODUCTS and kind not in INTERVENTIONS and name in ("", kind):
        return kind
    try:
        if kind or not name:
            require_known(
                "intervention", kind if kind in INTERVENTIONS else cells[0], INTERVENTIONS
            )
        known = INTERVENTIONS[kind] if kind else tuple(PRODUCTS)
        if not name and kind == "nets":
            raise InputError(f"Nets need a product: {', '.join(known)}.")
        if name and name not in known:
            require_known(f"product{f' for {kind}' * bool(kind)}", cells[1], known)
    except InputError as error:
        raise InputError(f"{table.name}, line {table.lines[row]}: {error}") from None
    return name or known[0]
