"""What headings mean, in English, French and Portuguese and in climate data's abbreviations."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

ROLES = ("temperature", "minimum", "maximum", "rain", "cases", "date", "site")


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TEMPERATURE = _set(
    "temperature temperatures temperatura temp tas t2m tmp tmean tavg tave tmoy tmed tmedia tg "
    "meant meantemp avgtemp airtemp tempc"
)
_LOW = _set("tmin tasmin tmpmin mint mintemp tempmin tn tmn mn2t")
_HIGH = _set("tmax tasmax tmpmax maxt maxtemp tempmax tx tmx mx2t")
_MINIMUM = _set("min minimum minimale minimales minima mini low")
_MAXIMUM = _set("max maximum maximale maximales maxima maxi high")
_MEAN = _set("mean avg average moy moyenne med media")
_RAIN = _set(
    "rain rainfall precipitation precipitations precip prec prcp pre pr ppt tp rr rf prectot "
    "prectotcorr tprate mtpr prate rfe rfh pluie pluies pluviometrie chuva chuvas precipitacao "
    "pluviosidade"
)
_CASES = _set("cases case cas casos pf pv confirmed positive positives positifs positivos")
_NOT_COUNTS = _set(
    "1000 100000 100k 000 per1000 thousands milliers incidence percent taux taxa cumul cumules "
    "acumulados deaths death deces obitos mortes"
)
_SOMETHING_ELSE = _set(
    "apparent feels ressentie aparente dew dewpoint rosee orvalho soil sol solo skin sea wet "
    "anomaly anomalie anomalia range hours days jours dias probability lag std sd flag qc snow "
    "attributes cumulative running ytd non water lst land snowfall convective wetbulb anom "
    "amplitude dtr layer"
)
# In order of preference, and each with the words that may go with it.
_SITE_CODES = ("site", "iso3", "iso", "ou", "orgunit", "organisationunit")
_SITE_NAMES = (
    *("station", "estacao", "sname", "location", "lieu", "local", "localite", "localidade"),
    *("place", "city", "ville", "cidade", "village", "facility", "district", "distrito"),
    *("woreda", "commune", "municipio", "county", "province", "provincia", "region", "regiao"),
    *("zone", "country", "pays", "pais", "name", "nom", "nome", "chiefdom", "lga", "adm3"),
    *("admin3", "adm2", "admin2", "state", "etat", "estado", "adm1", "admin1", "pcode"),
)
_FILLERS = _set("id uid code codigo name nom nome de da do du la of the usuel")
_PARTS = {
    "date": _set(
        "date dates data time datetime timestamp period periode periodo pe yyyymmdd aaaammjj"
    ),
    "year": _set("year yr yyyy annee an ano"),
    "month": _set("month mo mon mois mes"),
    "week": _set("week wk epiweek isoweek yyyyww yrwk ew semaine semana"),
    "quarter": _set("quarter qtr trimestre"),
    "dekad": _set("dekad dek dekads decade"),
    "pentad": _set("pentad pentade"),
    "hour": _set("hour hr hh heure hora"),
    "day": _set("day dy dd jour dia"),
    "yearday": _set("doy yday julian"),
    "latitude": _set("lat latitude"),
    "longitude": _set("lon long lng longitude"),
    "value": _set("value values valeur valor"),
    "unit": _set("unit units unite unidade"),
}
_PART_FILLERS = _FILLERS | _set(
    "valid start starting beginning commencing end ending ended fin fim debut first last system "
    "obs observation local utc iso epi epidemiological epidemiologique epidemiologica mmwr cdc no "
    "number deg n e medicao"
)
_MONTHS = (
    "january janvier janeiro",
    "february fevrier fevereiro",
    "march mars marco",
    "april avril abril",
    "may mai maio",
    "june juin junho",
    "july juillet julho jly",
    "august aout agosto",
    "september septembre setembro",
    "october octobre outubro",
    "november novembre novembro",
    "december decembre dezembro",
)
_UNIT_WORDS = _set(
    "c k f degc degf deg degree degrees celsius kelvin mm cm m in inch inches day week month d s "
    "kg h yyyy dd utc count counts number n no persons people"
)
_IDENTIFIERS = _set(
    "id uid wid fid objectid index no n code wmo elevation elev altitude alt geo level"
)
# What a heading may name, beside its variable, that is no place.
_NOT_PLACES = _set(
    "population pop deaths death tests test pixels qc national country average humidity wind total "
    "all male female men women boys girls under over above below years months child children adult "
    "adults pregnant infant infants inpatient outpatient opd ipd severe simple uncomplicated "
    "suspected presumed tested treated clinical imported local new rdt tdr microscopy public "
    "private community falciparum vivax mixed gauge satellite observed predicted forecast model "
    "raw corrected chirps tamsat arc gpm imerg cru era merra day night air homme femme moins plus "
    "grave kids elderly ovale malariae slide cholera measles dengue typhoid morning afternoon "
    "evening"
)
_TOTALS = _set("total totals totaux subtotal")
_SHEET_LABELS = _set(
    "sheet feuil feuille planilha folha hoja tabelle data donnees dados table page part cont "
    "continued export raw notes readme info metadata stations summary"
)
_KNOWN = frozenset().union(
    *(_TEMPERATURE, _LOW, _HIGH, _MINIMUM, _MAXIMUM, _MEAN, _RAIN, _CASES, _SOMETHING_ELSE),
    *(_SITE_CODES, _SITE_NAMES, _PART_FILLERS, *_PARTS.values()),
    _set("sum tot total daily weekly monthly air malaria mm description"),
)


@functools.lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words of a heading, without case or accents: `minT (°C)` gives min, t and c."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[°º]", " ", text)
    plain = unicodedata.normalize("NFKD", text.casefold())
    return tuple(
        re.findall(r"[a-z0-9]+", "".join(c for c in plain if not unicodedata.combining(c)))
    )


@functools.lru_cache(maxsize=4096)
def heading_words(heading: str) -> tuple[str, ...]:
    """`words`, with those that are run together, like `rainsum`, taken apart."""

    def pieces(word: str) -> tuple[str, ...] | None:
        if word in _KNOWN:
            return (word,) if len(word) > 2 or word in ("id", "mm") else None
        for cut in range(min(len(word) - 2, 20), 2, -1):
            if word[:cut] in _KNOWN and (rest := pieces(word[cut:])):
                return (word[:cut], *rest)
        return None

    heading = re.sub(r"(?i)(organi[sz]ation|org)[ _]?unit", "organisationunit", heading)
    return tuple(piece for word in words(heading) for piece in pieces(word[:60]) or (word,))


def role(heading: str) -> str | None:
    """Which measurement a heading names: temperature, minimum, maximum, rain or cases."""
    found = set(heading_words(heading))
    found |= {"lag" for word in found if re.fullmatch(r"lag\d+", word)}
    found -= {"water"} if found & _RAIN else set()  # As in "m of water equivalent".
    if "%" in heading or found & _SOMETHING_ELSE or ("rate" in found and not found & _RAIN):
        return None
    low, high = found & (_MINIMUM | _LOW), found & (_MAXIMUM | _HIGH)
    initial = "t" in found and (low or high or found & _MEAN or found <= {"t", "c", "k", "f"})
    if found & (_TEMPERATURE | _LOW | _HIGH) or initial:
        return "minimum" if low else "maximum" if high else "temperature"
    if found & _CASES:
        return None if found & _NOT_COUNTS else "cases"
    return "rain" if found & _RAIN and not (low or high) else None


def headings_of(part: str, headings: Iterable[str]) -> list[str]:
    """The headings that name a part of a date or of a position, or a bare value or unit."""
    found = []
    for heading in headings:
        own = set(heading_words(re.sub(r"[(\[].*", "", heading)))
        own = {"doy"} if own == {"day", "of", "year"} else own
        beside = _PARTS["week"] if part == "date" else _PARTS["year"] if part == "week" else set()
        beside = _PARTS["date"] if part == "value" else beside  # As in data_value.
        if own & _PARTS[part] and own <= _PARTS[part] | _PART_FILLERS | beside:
            found.append(heading)
    return found


def site_headings(headings: Sequence[str], spelled_out: bool = False) -> list[str]:
    """The headings that may name a site, best first."""
    found = []
    for word in (*_SITE_CODES[: 1 if spelled_out else None], *_SITE_NAMES):
        for heading in headings:
            own = set(heading_words(heading))
            if word in own and own <= _FILLERS | {word}:
                found.append(heading)
    return list(dict.fromkeys(found))


def is_key(heading: str) -> bool:
    """Whether a column says where or when, or identifies its row, and so measures nothing."""
    own = set(heading_words(heading))
    is_part = any(headings_of(part, [heading]) for part in _PARTS if part != "value")
    is_identifier = bool(own) and (
        own <= _IDENTIFIERS or heading_words(heading)[-1] in ("id", "code")
    )
    return is_part or is_identifier or bool(site_headings([heading]))


def is_known(text: str) -> bool:
    """Whether it has a word that headings have."""
    return any(word in _KNOWN and len(word) > 2 for word in heading_words(text))


def is_sum(name: str, of_places: bool = False) -> bool:
    """Whether a site or sheet of this name stands for others. A place may be like `Kano Total`."""
    own = set(words(name))
    if of_places and own & _TOTALS:
        return True
    return bool(own) and own <= _TOTALS | _set("grand sub summary national all sites")


def is_no_count_of_cases(name: str) -> bool:
    """Whether it says that it is of deaths, of tests or of a rate."""
    return "%" in name or bool(set(heading_words(name)) & (_NOT_COUNTS | _set("rate tested tests")))


def names_variables(heading: str) -> bool:
    """Whether a column is one of variables' names, as DHIS2's `Data` is."""
    own = "".join(words(heading)).removesuffix("name")
    return own in _set("data dataelement dx element indicator indicateur variable parameter")


def is_span(word: str) -> bool:
    """Whether it is like `week` or `dekad`, which a number may follow."""
    return any(headings_of(part, [word]) for part in ("week", "quarter", "dekad", "pentad"))


def place_in(title: str) -> str:
    """The place that a sheet's name gives beside any variable, as in `Velmora rain`; or nothing."""
    if role(title):
        tokens = re.findall(r"[^\s_-]+", re.sub(r"[(\[].*", "", title))
        title = " ".join(token for token in tokens if is_proper_name(token))
    is_station_number = re.fullmatch(r"(?!(19|20)\d\d[01]\d$)\d{5,7}", title)
    return title if is_station_number or not _is_sheet_label(title) else ""


def is_qualifier(heading: str) -> bool:
    """Whether it is only like `min` or `total`, and needs another heading to say of what."""
    own = set(words(re.sub(r"[(\[].*", "", heading)))
    return bool(own) and own <= _MINIMUM | _MAXIMUM | _MEAN | {"total", "sum"}


def may_be_a_place(heading: str) -> bool:
    """Whether a heading has no word that says what is measured."""
    own = set(heading_words(heading))
    is_measure = own & (_SOMETHING_ELSE | _TEMPERATURE | _RAIN | _CASES) - {"sea", "land", "water"}
    return not (
        is_measure or own <= _NOT_PLACES | _KNOWN or (own & _NOT_PLACES and heading.islower())
    )


def is_proper_name(text: str) -> bool:
    """Whether it could be a place's."""
    own = set(words(text))
    is_plain = (
        text[:1].isupper()
        and not re.search(r"[\d<>+]", text)
        and (len(text) > 2 or text[1:].islower())
    )
    return is_plain and not own & _NOT_PLACES and not own <= _KNOWN


def _is_sheet_label(title: str) -> bool:
    """Whether a sheet's name says nothing of a place, like `Sheet2`, `2021` or `Jan 2021`."""
    own = re.findall(r"[a-z]+", " ".join(words(title)))
    return all(
        word in _SHEET_LABELS or month_number(word) or word in ("q", "to", "fy") for word in own
    )


@functools.lru_cache(maxsize=4096)
def month_number(word: str) -> int | None:
    """The month that a word, or its first three or more letters, names."""
    numbers = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return numbers[0] if len(numbers) == 1 else None


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row gives its columns' units."""
    found = [set(words(cell)) for cell in cells]
    no_numbers = not any(re.match(r"(?!0[.,]1 ?[^\d\s])\d", cell) for cell in cells)
    units = _UNIT_WORDS | {"0", "1"}
    return no_numbers and any(own and own <= units for own in found)
