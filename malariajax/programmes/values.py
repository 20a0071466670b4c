"""The model's own parameters and outputs, apart from the interventions'. Free of JAX.

Each parameter has its usual value, a `Quantity(description, unit, least, greatest)` and a source. A
source without a year is a package of mrc-ide, under the MIT licence. Days are the unit of time.
"""

from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import ASSUMED, amount, rate, share
from malariajax.programmes.parameter import days, dollars, from_source, from_table, positive

SPECIES = ("gambiae", "arabiensis", "funestus")
"""Each is also the parameter that gives its share of the mosquitoes."""
SHARES_MAY_MISS = 0.02
"""How far from 1 those shares may sum, as when each is rounded to two places."""

_SITE = from_source(
    ASSUMED,
    population=(100_000, positive("people at the site", "people")),
    eir=(20, positive("infectious bites on an adult at the first equilibrium", "1/year")),
    net_use=(0, Quantity("share using a pyrethroid net at the start", "1", 0, 0.99)),
    net_supply=(0, share("1 while a steady supply keeps net_use up, else 0")),
    treated=(0.4, share("share of cases that are effectively treated")),
    resistance=(0.6, share("share of mosquitoes that survive a pyrethroid bioassay")),
    gambiae=(1, share("share of the mosquitoes that are gambiae")),
    arabiensis=(0, share("share that are arabiensis")),
    funestus=(0, share("share that are funestus")),
    warming=(0, Quantity("added to the temperature from the start", "°C", -20, 20)),
    rain_scale=(1, amount("factor on the rain from the start")),
    fastest_infection=(1, positive("cap on the rate of infections without symptoms", "1/day")),
    daly_value=(100, positive("what solve would spend to avert a DALY", "US$")),
)

_PEOPLE = from_source(
    "malariaEquilibrium",
    eta=(1 / 7665, positive("birth and death", "1/day")),
    rho=(0.85, share("how much less the newborn are bitten")),
    a_biting=(2920, days("age scale of biting")),
    sigma2=(1.67, amount("variance of the log of exposure to bites")),
    rA=(0.005, rate("from asymptomatic to subpatent infection")),
    rT=(0.2, rate("recovery under treatment")),
    rD=(0.2, rate("from untreated disease to asymptomatic infection")),
    rU=(1 / 110, rate("clearance of subpatent infection")),
    rP=(0.04, rate("loss of a drug's protection")),
    tauE=(12, days("from a bite to infection of the blood")),
    tauG=(12.5, days("from infection of the blood to infectiousness")),
    cD=(0.068, share("infectiousness of untreated disease")),
    cT=(0.02176, share("infectiousness under treatment")),
    cU=(0.0062, share("infectiousness of subpatent infection")),
    gamma1=(1.82, positive("power of detectability in asymptomatic infectiousness")),
    b_max=(0.59, share("chance that a bite infects, without immunity (b0)")),
    b_least=(0.5, share("share of that left at full immunity (b1)")),
    IB0=(43.9, positive("scale of immunity to infection")),
    kB=(2.16, positive("shape of immunity to infection")),
    uB=(7.2, days("between boosts of immunity to infection")),
    dB=(3650, days("duration of immunity to infection")),
    phi0=(0.792, share("chance that an infection is clinical, without immunity")),
    phi1=(0.00074, share("share of that left at full immunity")),
    IC0=(18, positive("scale of clinical immunity")),
    kC=(2.37, positive("shape of clinical immunity")),
    uC=(6.06, days("between boosts of clinical immunity")),
    dC=(10950, days("duration of clinical immunity")),
    PC=(0.774, share("share of a mother's clinical immunity at birth")),
    mC=(67.7, days("duration of maternal clinical immunity")),
    d1=(0.161, share("chance of detection at full immunity")),
    ID0=(1.58, positive("scale of immunity to detection")),
    kD=(0.477, positive("shape of immunity to detection")),
    uD=(9.45, days("between boosts of immunity to detection")),
    dD=(3650, days("duration of immunity to detection")),
    fD0=(0.0071, share("age factor of detection at birth")),
    aD=(7993.5, days("age scale of detection")),
    gD=(4.81, positive("age shape of detection")),
    theta0=(0.0749886, share("chance that an infection is severe, without immunity")),
    theta1=(0.0001191, share("share of that left at full immunity")),
    IV0=(1.09629, positive("scale of immunity to severe disease")),
    kV=(2.00048, positive("shape of immunity to severe disease")),
    uV=(11.4321, days("between boosts of immunity to severe disease")),
    dV=(10950, days("duration of immunity to severe disease")),
    PV=(0.195768, share("share of a mother's immunity to severe disease at birth")),
    mV=(76.8365, days("duration of maternal immunity to severe disease")),
    fV0=(0.141195, share("age factor of severe disease at birth")),
    aV=(2493.41, days("age scale of severe disease")),
    gV=(2.91282, positive("age shape of severe disease")),
)

_LARVAE = from_source(
    "deterministic-malaria-model",
    dE=(6.64, days("development of early larvae")),
    dL=(3.72, days("development of late larvae")),
    dP=(0.643, days("development of pupae")),
    muE=(0.0338, positive("death of early larvae, without crowding", "1/day")),
    muL=(0.0348, positive("death of late larvae, without crowding", "1/day")),
    muP=(0.249, rate("death of pupae")),
    gamma=(13.25, positive("how much more crowding harms late larvae")),
    beta=(21.2, positive("eggs that a female lays", "1/day")),
)

_FEEDING = from_source(
    "malariasimulation",
    tau1=(0.69, days("search for a blood meal")),
    tau2=(2.31, days("rest after a blood meal")),
)

_BY_SPECIES = from_table(
    "malariasimulation",
    columns={
        "mu0": positive("death of adults at 27.1 °C, without control", "1/day"),
        "Q0": share("share of blood meals taken on people"),
        "PhiB": share("share of bites on people that are in bed"),
        "PhiI": share("share of bites on people that are indoors"),
    },
    rows={
        "gambiae": (0.132, 0.92, 0.85, 0.90),
        "arabiensis": (0.132, 0.71, 0.80, 0.86),
        "funestus": (0.112, 0.94, 0.78, 0.87),
    },
)

_PARASITE = from_source(
    "Detinova 1962",
    degree_days=(111, positive("development of the parasite in a mosquito", "°C day")),
    least_temperature=(16, Quantity("below which the parasite does not develop", "°C")),
)

_OUTCOMES = from_source(
    "postie",
    severe_averted=(0.42, share("share of severe disease that treatment averts")),
    fatality=(0.215, share("deaths for each severe case")),
    # Each disability is a weight times a duration in years.
    severe_disability=(0.133 * 0.04795, amount("disability of a severe case", "year")),
    child_disability=(0.051 * 0.01375, amount("disability of a case under 5", "year")),
    older_disability=(0.006 * 0.01375, amount("disability of a case from 5 up", "year")),
)

_CARE = from_source(
    "treasure",
    cost_test=(0.46 * 1.15, dollars("a rapid test")),
    cost_tablet=(0.30, dollars("a 20/120 mg dose of artemether-lumefantrine")),
    cost_visit=(4.2, dollars("a visit to a clinic")),
    cost_severe=(3 * 23.5, dollars("three days in hospital")),
)

MODEL_PARAMETERS = {
    **_SITE,
    **_PEOPLE,
    **_LARVAE,
    **_FEEDING,
    **_BY_SPECIES,
    **_PARASITE,
    **_OUTCOMES,
    **_CARE,
}

PREVALENCE = share("PfPR2-10 by microscopy, over the year before the start")
SET_BY_THE_FIT = ("eir", "net_supply")
"""The parameters that fitting a site to its prevalence sets, and so a user cannot."""
GREATEST_EIR = 1000
"""No fit goes beyond this. Almost no survey has found more."""

SEASONS = ("a0", "a1", "b1", "a2", "b2", "a3", "b3")
"""The rain's mean, and the cosine and sine of each of three harmonics."""
SIGNALS = {"temperature": Quantity("air temperature", "°C"), "rain": amount("rainfall", "mm/day")}
USUAL_TEMPERATURE = 27.1
"""At this, the parasite takes 10 days and adults die at `mu0`, as in mrc-ide's packages."""

AIMS = ("dalys", "deaths", "cases")
"""The outcomes that a plan can minimise."""
BURDENS = ("cases", "severe_cases", "deaths", "dalys", "care_cost")
OUTPUTS = {
    "cases": Quantity("clinical cases", "cases"),
    "severe_cases": Quantity("severe cases", "cases"),
    "deaths": Quantity("deaths from malaria", "people"),
    "dalys": Quantity("disability-adjusted life years lost", "year"),
    "prevalence_days": Quantity("PfPR2-10 by microscopy, integrated over time", "day"),
    "bites": Quantity("infectious bites on an adult", "1"),
    "care_cost": Quantity("cost of treating cases", "US$"),
    "spend": Quantity("money spent on the rounds", "US$"),
}
