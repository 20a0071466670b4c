"""The words that headings are made of, in English, French and Portuguese.

All are in lower case and without accents, as `vocabulary.words` gives them.
"""


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _word_tuple(text: str) -> tuple[str, ...]:
    return tuple(text.split())


# The measurements, with the abbreviations that climate data sets use.
TEMPERATURE = _word_set(
    "temperature temperatures temperatura temp tas t2m tmp tmean tavg tave tmoy tmed tmedia tg "
    "meant meantemp avgtemp airtemp tempc"
)
MINIMUM_TEMPERATURE = _word_set("tmin tasmin tmpmin mint mintemp tempmin tn tmn mn2t")
MAXIMUM_TEMPERATURE = _word_set("tmax tasmax tmpmax maxt maxtemp tempmax tx tmx mx2t")
RAIN = _word_set(
    "rain rainfall precipitation precipitations precip prec prcp pre pr ppt tp rr rf prectot "
    "prectotcorr tprate mtpr prate rfe rfh pluie pluies pluviometrie chuva chuvas precipitacao "
    "pluviosidade"
)
CASES = _word_set("cases case cas casos pf pv confirmed positive positives positifs positivos")

# Statistics, which need another word to say of what.
MINIMUM = _word_set("min minimum minimale minimales minima mini low")
MAXIMUM = _word_set("max maximum maximale maximales maxima maxi high")
MEAN = _word_set("mean avg average moy moyenne med media")
QUALIFIERS = MINIMUM | MAXIMUM | MEAN | _word_set("total sum")

# Beside a word of CASES, these show a rate, a running total or deaths: `cases per 1000`.
NOT_CASE_COUNTS = _word_set(
    "1000 100000 100k 000 per1000 thousands milliers incidence percent taux taxa cumul cumules "
    "acumulados deaths death deces obitos mortes"
)
# These show that a column is not the measurement that it mentions: `soil temperature`, `rain days`.
OTHER_QUANTITIES = _word_set(
    "apparent feels ressentie aparente dew dewpoint rosee orvalho soil sol solo skin sea wet "
    "anomaly anomalie anomalia range hours days jours dias probability lag std sd flag qc snow "
    "attributes cumulative running ytd non water lst land snowfall convective wetbulb anom "
    "amplitude dtr layer"
)

# The words that head a column of sites, in order of preference.
SITE_WORDS = _word_tuple(
    "site iso3 iso ou orgunit organisationunit station estacao sname location lieu local localite "
    "localidade place city ville cidade village facility district distrito woreda commune "
    "municipio county province provincia region regiao zone country pays pais name nom nome "
    "chiefdom lga adm3 admin3 adm2 admin2 state etat estado adm1 admin1 pcode"
)
# Of those, the ones that head a column of codes, which hold no comma.
SITE_CODE_WORDS = _word_set("iso3 iso ou orgunit organisationunit")
# The words that may go with one of SITE_WORDS: `district code`, `nom de la station`.
FILLERS = _word_set("id uid code codigo name nom nome de da do du la of the usuel")

# The words that head each part of a date or of a position, and a bare value or unit.
PARTS = {
    "date": _word_set(
        "date dates data time datetime timestamp period periode periodo pe yyyymmdd aaaammjj"
    ),
    "year": _word_set("year yr yyyy annee an ano"),
    "month": _word_set("month mo mon mois mes"),
    "week": _word_set("week wk epiweek isoweek yyyyww yrwk ew semaine semana"),
    "quarter": _word_set("quarter qtr trimestre"),
    "dekad": _word_set("dekad dek dekads decade"),
    "pentad": _word_set("pentad pentade"),
    "hour": _word_set("hour hr hh heure hora"),
    "day": _word_set("day dy dd jour dia"),
    "yearday": _word_set("doy yday julian"),
    "latitude": _word_set("lat latitude"),
    "longitude": _word_set("lon long lng longitude"),
    "value": _word_set("value values valeur valor"),
    "unit": _word_set("unit units unite unidade"),
}
# The words that may go with one of PARTS: `week ending`, `valid time`.
PART_FILLERS = FILLERS | _word_set(
    "valid start starting beginning commencing end ending ended fin fim debut first last system "
    "obs observation local utc iso epi epidemiological epidemiologique epidemiologica mmwr cdc no "
    "number deg n e medicao"
)
# The names of each month, from January.
MONTHS = (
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

# The words in a row of units under the header. 0 and 1 are the words of `0.1 mm`.
UNITS = _word_set(
    "c k f degc degf deg degree degrees celsius kelvin mm cm m in inch inches day week month d s "
    "kg h yyyy dd utc count counts number n no persons people 0 1"
)
# The words that head a column of numbers which are no measurement.
IDENTIFIERS = _word_set(
    "id uid wid fid objectid index no n code wmo elevation elev altitude alt geo level"
)
# What a heading may name beside its variable, other than a place: `Cases Adults`, `Rain CHIRPS`.
NOT_PLACES = _word_set(
    "population pop deaths death tests test pixels qc national country average humidity wind total "
    "all male female men women boys girls under over above below years months child children adult "
    "adults pregnant infant infants inpatient outpatient opd ipd severe simple uncomplicated "
    "suspected presumed tested treated clinical imported local new rdt tdr microscopy public "
    "private community falciparum vivax mixed gauge satellite observed predicted forecast model "
    "raw corrected chirps tamsat arc gpm imerg cru era merra day night air homme femme moins plus "
    "grave kids elderly ovale malariae slide cholera measles dengue typhoid morning afternoon "
    "evening"
)
# The words that head a column of variables' names, each written without spaces.
VARIABLE_COLUMNS = _word_set("data dataelement dx element indicator indicateur variable parameter")

# The words in the name of a site or sheet that sums others: `Kano Total`, `All sites`.
TOTALS = _word_set("total totals totaux subtotal")
AGGREGATES = TOTALS | _word_set("grand sub summary national all sites")
# The words in a sheet's name that say nothing of a place: `Sheet2`, `Q1 to Q4`, `FY2021`.
SHEET_LABELS = _word_set(
    "sheet feuil feuille planilha folha hoja tabelle data donnees dados table page part cont "
    "continued export raw notes readme info metadata stations summary q to fy"
)

# The words that headings are known to have. A word like `rainsum` is taken apart into these.
KNOWN = frozenset().union(
    TEMPERATURE,
    MINIMUM_TEMPERATURE,
    MAXIMUM_TEMPERATURE,
    RAIN,
    CASES,
    MINIMUM,
    MAXIMUM,
    MEAN,
    OTHER_QUANTITIES,
    SITE_WORDS,
    PART_FILLERS,
    *PARTS.values(),
    _word_set("sum tot total daily weekly monthly air malaria mm description"),
)
