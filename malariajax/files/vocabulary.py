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
    "prectotcorr pluie pluies pluviometrie chuva chuvas precipitacao pluviosidade"
)
_CASES = _set("cases case cas casos pf pv confirmed positive positives positifs positivos")
_NOT_COUNTS = _set("1000 100000 000 per1000 incidence percent taux taxa cumules acumulados")
_SOMETHING_ELSE = _set(
    "apparent feels ressentie aparente dew dewpoint rosee orvalho soil sol solo skin sea wet "
    "anomaly anomalie anomalia range hours days jours dias probability lag std sd flag qc snow "
    "rate attributes cumulative running ytd"
)
# In order of preference, and each with the words that may go with it.
_SITE_CODES = ("site", "iso3", "iso", "ou", "orgunit", "organisationunit")
_SITE_NAMES = (
    *("station", "estacao", "sname", "location", "lieu", "local", "localite", "localidade"),
    *("place", "city", "ville", "cidade", "village", "facility", "district", "distrito"),
    *("commune", "municipio", "county", "province", "provincia", "region", "regiao", "zone"),
    *("country", "pays", "pais", "name", "nom", "nome", "organisationunitname", "orgunitname"),
)
_FILLERS = _set("id code codigo name nom nome de da do du la of the usuel")
_PARTS = {
    "date": _set(
        "date dates data time datetime timestamp period periode periodo pe yyyymmdd aaaammjj"
    ),
    "year": _set("year yr yyyy annee an ano"),
    "month": _set("month mo mon mois mes"),
    "week": _set("week wk epiweek semaine semana"),
    "day": _set("day dy dd jour dia"),
    "yearday": _set("doy yday julian"),
    "latitude": _set("lat latitude"),
    "longitude": _set("lon long lng longitude"),
    "value": _set("value values valeur valor"),
    "unit": _set("unit units unite unidade"),
}
_PART_FILLERS = _FILLERS | _set(
    "valid start obs observation local utc iso epi no number deg n e medicao"
)
_MONTHS = (
    "january janvier janeiro",
    "february fevrier fevereiro",
    "march mars marco",
    "april avril abril",
    "may mai maio",
    "june juin junho",
    "july juillet julho",
    "august aout agosto",
    "september septembre setembro",
    "october octobre outubro",
    "november novembre novembro",
    "december decembre dezembro",
)
_UNIT_WORDS = _set("c k f degc deg celsius kelvin mm cm m in inch day month d s kg h yyyy dd utc")


@functools.lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """The words of a heading, without case or accents: `minT (°C)` gives min, t and c."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|[°º]", " ", text)
    plain = unicodedata.normalize("NFKD", text.casefold())
    return tuple(
        re.findall(r"[a-z0-9]+", "".join(c for c in plain if not unicodedata.combining(c)))
    )


def role(heading: str) -> str | None:
    """Which measurement a heading names: temperature, minimum, maximum, rain or cases."""
    found = set(words(heading))
    if found & _SOMETHING_ELSE:
        return None
    low, high = found & (_MINIMUM | _LOW), found & (_MAXIMUM | _HIGH)
    initial = "t" in found and (low or high or found & _MEAN or found <= {"t", "c", "k", "f"})
    if found & (_TEMPERATURE | _LOW | _HIGH) or initial:
        return "minimum" if low else "maximum" if high else "temperature"
    if found & _CASES:
        return None if found & _NOT_COUNTS or "%" in heading else "cases"
    return "rain" if found & _RAIN and not (low or high) else None


def headings_of(part: str, headings: Iterable[str]) -> list[str]:
    """The headings that name a part of a date or of a position, or a bare value or unit."""
    found = []
    for heading in headings:
        own = set(words(re.sub(r"[(\[].*", "", heading)))
        own = {"doy"} if own == {"day", "of", "year"} else own
        if own & _PARTS[part] and own <= _PARTS[part] | _PART_FILLERS:
            found.append(heading)
    return found


def site_headings(headings: Sequence[str], spelled_out: bool = False) -> list[str]:
    """The headings that may name a site, best first."""
    found = []
    for word in (*_SITE_CODES[: 1 if spelled_out else None], *_SITE_NAMES):
        for heading in headings:
            own = set(words(heading.replace("ation unit", "ationunit").replace("g_unit", "gunit")))
            if word in own and own <= _FILLERS | {word}:
                found.append(heading)
    return list(dict.fromkeys(found))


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
    no_numbers = not any(cell[:1].isdigit() for cell in cells)
    return no_numbers and any(own and own <= _UNIT_WORDS for own in found)
