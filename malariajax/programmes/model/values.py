"""Every parameter, with its usual value, unit, range and source. Free of JAX.

The peers are packages of mrc-ide, all under the MIT licence. Days are the unit of time.
"""

from collections.abc import Iterator
from typing import NamedTuple

from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import ASSUMED, amount, rate, share
from malariajax.programmes.model.structure import NETS, SPECIES, SPRAYS, VACCINES


class Parameter(NamedTuple):
    """A number of the model."""

    value: float
    quantity: Quantity
    source: str


def _positive(description: str, unit: str = "1") -> Quantity:
    return Quantity(description, unit, 0, above_low=True)


def _days(description: str) -> Quantity:
    return _positive(description, "day")


def _dollars(of: str) -> Quantity:
    return amount(f"price of {of}", "US$")


def _from(source: str, **entries: tuple[float, Quantity]) -> dict[str, Parameter]:
    return {name: Parameter(*entry, source) for name, entry in entries.items()}


def _table(
    source: str, rows: dict[str, tuple[float, ...]], columns: dict[str, Quantity]
) -> Iterator[tuple[str, Parameter]]:
    """A parameter like `Q0_gambiae` for each column and row."""
    for row, values in rows.items():
        for (column, quantity), value in zip(columns.items(), values, strict=True):
            own = Quantity(f"{quantity.description} ({row})", *[*vars(quantity).values()][1:])
            yield f"{column}_{row}", Parameter(value, own, source)


# fmt: off
_SITE = _from(
    ASSUMED,
    population=(100_000, _positive("people at the site", "people")),
    eir=(20, _positive("infectious bites on an adult at the first equilibrium", "1/year")),
    net_use=(0, Quantity("share using a pyrethroid net at the start", "1", 0, 0.99)),
    net_supply=(0, share("1 while a steady supply keeps net_use up, else 0")),
    treated=(0.4, share("share of cases that are effectively treated")),
    resistance=(0.6, share("share of mosquitoes that survive a pyrethroid bioassay")),
    gambiae=(1, share("share of the mosquitoes that are gambiae")),
    arabiensis=(0, share("share that are arabiensis")),
    funestus=(0, share("share that are funestus")),
    warming=(0, Quantity("added to the temperature from the start", "°C", -20, 20)),
    rain_scale=(1, amount("factor on the rain from the start")),
    fastest_infection=(1, _positive("cap on the rate of infections without symptoms", "1/day")),
    daly_value=(100, _positive("what solve would spend to avert a DALY", "US$")),
)

_PEOPLE = _from(
    "malariaEquilibrium",
    eta=(1 / 7665, _positive("birth and death", "1/day")),
    rho=(0.85, share("how much less the newborn are bitten")),
    a_biting=(2920, _days("age scale of biting")),
    sigma2=(1.67, amount("variance of the log of exposure to bites")),
    rA=(0.005, rate("from asymptomatic to subpatent infection")),
    rT=(0.2, rate("recovery under treatment")),
    rD=(0.2, rate("from untreated disease to asymptomatic infection")),
    rU=(1 / 110, rate("clearance of subpatent infection")),
    rP=(0.04, rate("loss of a drug's protection")),
    tauE=(12, _days("from a bite to infection of the blood")),
    tauG=(12.5, _days("from infection of the blood to infectiousness")),
    cD=(0.068, share("infectiousness of untreated disease")),
    cT=(0.02176, share("infectiousness under treatment")),
    cU=(0.0062, share("infectiousness of subpatent infection")),
    gamma1=(1.82, _positive("power of detectability in asymptomatic infectiousness")),
    b_max=(0.59, share("chance that a bite infects, without immunity (b0)")),
    b_least=(0.5, share("share of that left at full immunity (b1)")),
    IB0=(43.9, _positive("scale of immunity to infection")),
    kB=(2.16, _positive("shape of immunity to infection")),
    uB=(7.2, _days("between boosts of immunity to infection")),
    dB=(3650, _days("duration of immunity to infection")),
    phi0=(0.792, share("chance that an infection is clinical, without immunity")),
    phi1=(0.00074, share("share of that left at full immunity")),
    IC0=(18, _positive("scale of clinical immunity")),
    kC=(2.37, _positive("shape of clinical immunity")),
    uC=(6.06, _days("between boosts of clinical immunity")),
    dC=(10950, _days("duration of clinical immunity")),
    PC=(0.774, share("share of a mother's clinical immunity at birth")),
    mC=(67.7, _days("duration of maternal clinical immunity")),
    d1=(0.161, share("chance of detection at full immunity")),
    ID0=(1.58, _positive("scale of immunity to detection")),
    kD=(0.477, _positive("shape of immunity to detection")),
    uD=(9.45, _days("between boosts of immunity to detection")),
    dD=(3650, _days("duration of immunity to detection")),
    fD0=(0.0071, share("age factor of detection at birth")),
    aD=(7993.5, _days("age scale of detection")),
    gD=(4.81, _positive("age shape of detection")),
    theta0=(0.0749886, share("chance that an infection is severe, without immunity")),
    theta1=(0.0001191, share("share of that left at full immunity")),
    IV0=(1.09629, _positive("scale of immunity to severe disease")),
    kV=(2.00048, _positive("shape of immunity to severe disease")),
    uV=(11.4321, _days("between boosts of immunity to severe disease")),
    dV=(10950, _days("duration of immunity to severe disease")),
    PV=(0.195768, share("share of a mother's immunity to severe disease at birth")),
    mV=(76.8365, _days("duration of maternal immunity to severe disease")),
    fV0=(0.141195, share("age factor of severe disease at birth")),
    aV=(2493.41, _days("age scale of severe disease")),
    gV=(2.91282, _positive("age shape of severe disease")),
)

_MOSQUITOES = _from(
    "deterministic-malaria-model",
    dE=(6.64, _days("development of early larvae")),
    dL=(3.72, _days("development of late larvae")),
    dP=(0.643, _days("development of pupae")),
    muE=(0.0338, _positive("death of early larvae, without crowding", "1/day")),
    muL=(0.0348, _positive("death of late larvae, without crowding", "1/day")),
    muP=(0.249, rate("death of pupae")),
    gamma=(13.25, _positive("how much more crowding harms late larvae")),
    beta=(21.2, _positive("eggs that a female lays", "1/day")),
) | _from(
    "malariasimulation",
    tau1=(0.69, _days("search for a blood meal")),
    tau2=(2.31, _days("rest after a blood meal")),
) | dict(_table(
    "malariasimulation",
    dict(zip(SPECIES, [
        (0.132, 0.92, 0.85, 0.90), (0.132, 0.71, 0.80, 0.86), (0.112, 0.94, 0.78, 0.87),
    ], strict=True)),
    {
        "mu0": _positive("death of adults at 27.1 °C, without control", "1/day"),
        "Q0": share("share of blood meals taken on people"),
        "PhiB": share("share of bites on people that are in bed"),
        "PhiI": share("share of bites on people that are indoors"),
    },
)) | _from(
    "Detinova 1962",
    degree_days=(111, _positive("development of the parasite in a mosquito", "°C day")),
    least_temperature=(16, Quantity("below which the parasite does not develop", "°C")),
)

_NETS = _from(
    "netz", net_half_life=(1.6, _positive("until half of the nets are out of use", "year"))
) | _from(
    "site", rm=(0.24, share("chance that a net without insecticide repels"))
) | dict(_table(
    "site",
    dict.fromkeys(NETS, (0, 0, 0)),
    {
        "d0": share("chance that a new net kills; 0 takes it from resistance"),
        "r0": share("chance that a new net repels; 0 takes it from resistance"),
        "life": amount("mean life of the insecticide; 0 takes it from resistance", "year"),
    },
))

_SPRAYS = dict(_table(
    "site",
    dict(zip(SPRAYS, [
        (2.025, -0.009, -2.222, 0.008, -1.232, -0.009),
        (0.792, -0.007, -1.382, 0.009, -0.458, -0.007),
        (1.095, -0.025, -1.278, 0.020, -1.697, -0.025),
    ], strict=True)),
    {
        f"{letter}_{term}": Quantity(f"{part} the log odds {event}", unit)
        for letter, event in (("l", "of dying"), ("k", "of feeding"), ("delta", "of keeping out"))
        for term, part, unit in (("theta", "at first,", "1"), ("gamma", "change of", "1/day"))
    },
))

_DRUGS = _from(
    "malariasimple",
    smc_scale=(38.1, _days("scale of the protection from a round of SP-AQ")),
    smc_shape=(4.3, Quantity("shape of that protection", "1", 1)),
    smc_clearance=(0.9, share("share of the infections that a round clears")),
)

_VACCINES = dict(_table(
    "malariasimulation",
    dict(zip(VACCINES, [
        (0.87, 0.91, 471, 44.68, 534.9, 11159, 0.6915, 10273, 0.5178),
        (0.93, 0.74, 99.4, 42.31, 546.6, 584.1, 0.9152, 260.5, 0.7378),
    ], strict=True)),
    {
        "Vmax": share("greatest efficacy"),
        "alpha": _positive("shape of efficacy in the titre"),
        "half_titre": _positive("titre at half that efficacy", "EU/ml"),
        "ds": _days("half-life of the short-lived antibodies"),
        "dl": _days("half-life of the long-lived antibodies"),
        "A0": _positive("titre after dose 3", "EU/ml"),
        "short": share("share of it that is short-lived"),
        "A0_booster": _positive("titre after the booster", "EU/ml"),
        "short_booster": share("share of that which is short-lived"),
    },
))

_OUTCOMES = _from(
    "postie",
    severe_averted=(0.42, share("share of severe disease that treatment averts")),
    fatality=(0.215, share("deaths for each severe case")),
    severe_disability=(0.133 * 0.04795, amount("disability of a severe case", "year")),
    child_disability=(0.051 * 0.01375, amount("disability of a case under 5", "year")),
    older_disability=(0.006 * 0.01375, amount("disability of a case from 5 up", "year")),
)

_PRICES = _from(
    "treasure",
    cost_pyrethroid=(2.02, _dollars("a pyrethroid net")),
    cost_pbo=(2.63, _dollars("a pyrethroid-PBO net")),
    cost_chlorfenapyr=(2.70, _dollars("a pyrethroid-chlorfenapyr net")),
    cost_net_delivery=(1.50, _dollars("delivering a net")),
    **{f"cost_{name}": (7.44, _dollars(f"protecting a person with {name}")) for name in SPRAYS},
    cost_smc=(0.9075, _dollars("a child's round of SMC, delivered")),
    cost_r21=(4.00, _dollars("a dose of R21")),
    cost_rtss=(10.02, _dollars("a dose of RTS,S")),
    cost_dose_delivery=(1.52 + 1.48, _dollars("a dose's consumables and delivery")),
    cost_test=(0.46 * 1.15, _dollars("a rapid test")),
    cost_tablet=(0.30, _dollars("a 20/120 mg dose of artemether-lumefantrine")),
    cost_visit=(4.2, _dollars("a visit to a clinic")),
    cost_severe=(3 * 23.5, _dollars("three days in hospital")),
) | _from(ASSUMED, people_a_net=(1.8, _positive("people who share a net", "people")))
# fmt: on

PARAMETERS = _SITE | _PEOPLE | _MOSQUITOES | _NETS | _SPRAYS | _DRUGS | _VACCINES | _OUTCOMES
PARAMETERS |= _PRICES

PREVALENCE = share("PfPR2-10 by microscopy, over the year before the start")
SET_BY_THE_FIT = ("eir", "net_supply")
GREATEST_EIR = 1000
"""No fit goes beyond this. Almost no survey has found more."""

SIGNALS = {"temperature": Quantity("air temperature", "°C"), "rain": amount("rainfall", "mm/day")}
USUAL_TEMPERATURE = 27.1
"""At this, the parasite takes the peers' 10 days, and adults die at the peers' rate."""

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
