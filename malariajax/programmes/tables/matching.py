"""Finding the sites that the rows of another table are about.

Sites have `names`, which may repeat; `qualifiers`, columns of text such as the country; and
distinct `labels`, like `Central (GHA)`. They are numbered by their rows in the table of sites.
"""

from collections import defaultdict

from malariajax.errors import InputError, require_known
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import TextTable
from malariajax.programmes.sites import Sites
from malariajax.programmes.tables.common import key_of, texts

_EVERY_SITE = ("all", "*", "all sites")


def sites_of_rows(table: TextTable, site_heading: str, sites: Sites) -> list[list[int]]:
    """For each row, the number of its site; or of every site, for a row that says `all`.

    A column that the sites have too, such as the country, narrows the choice.
    """
    matcher = _Matcher(table, site_heading, sites)
    names = texts(table, site_heading).tolist()
    return [matcher.sites_of(row, name) for row, name in enumerate(names)]


class _Matcher:
    """Matches a row to sites by label, or else by name in any case, and then by qualifiers."""

    def __init__(self, table: TextTable, site_heading: str, sites: Sites):
        self.table = table
        self.site_heading = site_heading
        self.labels = sites.labels.tolist()
        self.by_label = {label: {site} for site, label in enumerate(self.labels)}
        self.by_words = defaultdict(set)
        for site, name in enumerate(sites.names.tolist()):
            self.by_words[_loosely(name)].add(site)
            self.by_words[_loosely(self.labels[site])].add(site)

        # For each column that both tables have: the rows' cells, and the words of the sites' own.
        self.qualifiers = []
        for heading in table.columns:
            for own_heading, column in sites.qualifiers.items():
                if heading != site_heading and key_of(heading) == key_of(own_heading):
                    words = [vocabulary.words(cell) for cell in column.tolist()]
                    self.qualifiers.append((texts(table, heading), words))
        # Columns that name places, such as a region, but which the sites' table lacks.
        shared_keys = {key_of(site_heading), *map(key_of, sites.qualifiers)}
        of_places = vocabulary.site_headings(list(table.columns))
        self.unshared_places = [each for each in of_places if key_of(each) not in shared_keys]

    def sites_of(self, row: int, name: str) -> list[int]:
        """The sites that a row with this name means. Raises if there is none, or it is unclear."""
        found = self.by_label.get(name) or self.by_words.get(_loosely(name), set())
        means_all = not found and name.casefold() in _EVERY_SITE
        if means_all:
            self._require_no_region(row)
            found = set(range(len(self.labels)))
        elif not found:
            try:
                require_known("site", name, self.labels)
            except InputError as error:
                line = self.table.lines[row]
                raise InputError(f"{self.table.name}, line {line}: {error}") from None

        for cells, words_by_site in self.qualifiers:
            if cells[row]:
                wanted = vocabulary.words(cells[row])
                found = {site for site in found if words_by_site[site] == wanted}
        if not found:
            complaint = "matches no site together with the other cells of its row."
            raise self.table.fault(row, self.site_heading, complaint)
        if len(found) > 1 and not means_all:
            choices = " or ".join(repr(self.labels[site]) for site in sorted(found))
            complaint = f"could be {choices}. Write one of those."
            raise self.table.fault(row, self.site_heading, complaint)
        return sorted(found)

    def _require_no_region(self, row: int) -> None:
        """Raise if a row for all sites names a region, when the sites do not say where they are."""
        for heading in self.unshared_places:
            if self.table.columns[heading][row]:
                complaint = "cannot choose among the sites, which lack that column."
                raise self.table.fault(row, heading, complaint)


def _loosely(name: str) -> tuple[str, ...] | str:
    """A name without case or accents; or as it is, if it has no Latin letters or digits."""
    return vocabulary.words(name) or name
