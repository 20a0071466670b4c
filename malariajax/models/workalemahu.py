"""Climate-driven SIR-SI (Workalemahu 2018, eqs 2.1 to 2.3, 5.1 and 5.6).

`x`, `u` and `p` hold the states, controls and parameters that `MODEL` lists, and `t` is in days.
States end in `_h` for people and `_v` for mosquitoes. A `Flow` is its source, its target and how
many move a day, with `None` for outside the model.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.models.compartments import Flow, deaths
from malariajax.models.model import (
    Model,
    Preset,
    amount,
    assumed,
    cited,
    exp,
    humans,
    mosquitoes,
    positive_part,
    rate,
    share,
    weight,
)

if TYPE_CHECKING:
    from malariajax.control.solution import Simulation

# The thresholds need extremes over time, which are taken from this many points in each interval.
_SAMPLES_IN_AN_INTERVAL = 32


class MosquitoRates(NamedTuple):
    """The rates that the weather sets, each per day."""

    biting: Any
    emergence: Any
    mortality: Any


def mosquito_rates(temperature: Amount, rain: Amount) -> MosquitoRates:
    """Return the rates at a temperature in °C and a rainfall in mm a day.

    The coefficients are those of the thesis, whose emergence takes rain by the month.
    """
    from jax.nn import sigmoid  # Unlike its formula, it does not overflow when differentiated.

    # Biting rises around 23 °C, and falls away around 40 °C.
    biting = 0.48 * (sigmoid(0.28 * (temperature - 23)) - sigmoid(0.64 * (temperature - 40)))
    # Nothing emerges below 12.16 °C. Rain helps most at 25 mm, and not at all at 0 or above 50.
    growth = positive_part(0.00554 * temperature - 0.06737)
    wet = positive_part(4 * rain * (50 - rain) / 2500)
    emergence = 0.8438 * wet**3 * exp(-growth) * growth / (2 * growth + 1)
    # Mortality is least near 21 °C.
    mortality = 0.0886 * exp(((1.01 * temperature - 0.01 * rain - 21.211) / 14.852) ** 2)
    return MosquitoRates(biting, emergence, mortality)


def _rates_at(t: Scalar, p: Named) -> MosquitoRates:
    """The mosquitoes' rates at time `t`, in the scenario's changed climate."""
    temperature = p.temperature(t) + p.warming
    rain = p.rain(t) * p.rain_scale
    return mosquito_rates(temperature, rain)


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of mosquitoes and people. The weather sets the mosquitoes' rates."""
    biting, emergence, mortality = _rates_at(t, p)
    contact = (1 - u.nets) * biting / humans(x)
    return [
        Flow(None, "S_v", p.habitat * emergence),
        Flow("S_v", "I_v", p.beta_hv * contact * x.I_h * x.S_v, infection=True),
        *deaths(x, mortality + p.mu_max * u.nets + u.spray, "S_v", "I_v"),
        Flow(None, "S_h", p.Lambda_h),
        Flow("S_h", "I_h", (p.beta_vh * contact * x.I_v + p.importation) * x.S_h, infection=True),
        Flow("I_h", "R_h", (p.r_h + p.tau * u.treatment) * x.I_h),
        Flow("I_h", None, p.mu_d * x.I_h, fatal=True),
        Flow("R_h", "S_h", p.sigma * x.R_h),
        *deaths(x, p.mu_h, "S_h", "I_h", "R_h"),
    ]


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the rate of spending.

    It is linear in treatment and nets, so their optima are bang-bang or singular.
    """
    return (
        p.w_treatment * u.treatment * x.I_h + p.w_nets * u.nets * humans(x) + p.w_spray * u.spray**2
    )


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted number of infectious people, plus the spend."""
    return p.w_infected * x.I_h + spend(t, x, u, p)


def workalemahu_thresholds(result: "Simulation") -> dict[str, Any]:
    """Return the thesis's own threshold functions, at the start of each interval of a result.

    `uncontrolled` is that of section 4.2 and `controlled` that of section 5.3. Both are loose
    upper bounds on the square of `instantaneous_r0`: they take the most mosquitoes that there
    could be, and do not divide them by the number of people.
    """
    import jax
    import jax.numpy as jnp

    from malariajax.control.system.separation import separate

    if getattr(result.problem.dynamics, "flows", None) is not flows:
        raise InputError("These thresholds belong to the asendabo and district presets alone.")
    # Each scenario's numbers, with a first axis of scenarios.
    _, inputs = separate(result.problem, result.objective.size)
    schedules = jax.tree.map(jnp.atleast_2d, result.controls)  # A row for each scenario.
    in_every_scenario = jax.jit(jax.vmap(_scenario_thresholds))
    thresholds = in_every_scenario(
        inputs.parameters.named, inputs.times, inputs.initial_state, schedules
    )
    scenario_shape = result.objective.shape
    return {name: values.reshape(*scenario_shape, -1) for name, values in thresholds.items()}


def _scenario_thresholds(
    parameters: dict, times: Any, initial_state: dict, schedule: dict
) -> dict[str, Any]:
    """One scenario's thresholds, at the start of each interval between `times`.

    Each is `beta_hv beta_vh biting² M / (h d)`. Here `M` is a bound on the number of mosquitoes,
    and `h` and `d` are the rates at which people and mosquitoes stop being infectious.
    """
    import jax
    import jax.numpy as jnp

    p = Named("parameter", parameters)
    u = Named("control", schedule)
    rates_at = jax.vmap(lambda t: _rates_at(t, p))
    biting, _, mortality = rates_at(times[:-1])

    sample_times = jnp.linspace(times[:-1], times[1:], _SAMPLES_IN_AN_INTERVAL, axis=1)
    sampled = jax.vmap(rates_at)(sample_times)
    most_births = p.habitat * sampled.emergence.max()
    least_mortality = sampled.mortality.min(axis=1)  # In each interval.

    transmission = p.beta_hv * p.beta_vh * biting**2
    human_exit = p.mu_h + p.r_h + p.mu_d
    uncontrolled = transmission * most_births / least_mortality.min() / (human_exit * mortality)

    most_mosquitoes = mosquitoes(initial_state) + most_births / (u.spray + least_mortality).min()
    treated_exit = human_exit + p.tau * u.treatment
    mosquito_exit = u.spray + mortality + p.mu_max * u.nets
    controlled = (1 - u.nets) ** 2 * transmission * most_mosquitoes / (treated_exit * mosquito_exit)
    return {"uncontrolled": uncontrolled, "controlled": controlled}


MODEL = Model(
    title="Climate-driven SIR-SI (Workalemahu 2018)",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_v", "I_v", "S_h", "I_h", "R_h"),
    controls={
        "nets": share("share of bites that nets prevent"),
        "spray": rate("added death of mosquitoes"),
        "treatment": amount("treatment effort"),
    },
    parameters={
        "temperature": Quantity("air temperature", "°C"),
        "rain": amount("rainfall", "mm/day"),
        "warming": Quantity("added to the temperature", "°C", low=-50, high=50),
        "rain_scale": amount("factor on the rainfall"),
        "habitat": amount("factor on the emergence of mosquitoes (1 in the thesis)", "mosquitoes"),
        "beta_vh": amount("transmission to a person, per infectious bite"),
        "beta_hv": amount("transmission to a mosquito, per bite on an infectious person"),
        "importation": rate("infection from elsewhere (0 in the thesis)"),
        "Lambda_h": amount("births and arrivals of people", "people/day"),
        "mu_h": rate("natural death of people"),
        "mu_d": rate("death from malaria"),
        "r_h": rate("recovery without treatment"),
        "tau": rate("added recovery at full treatment"),
        "sigma": rate("loss of immunity"),
        "mu_max": rate("added death of mosquitoes at full nets"),
        "w_infected": weight("illness", "person"),
        "w_nets": weight("nets", "person"),
        "w_spray": amount("cost weight of spray squared", "cost day"),
        "w_treatment": weight("treatment", "person"),
    },
    thresholds=workalemahu_thresholds,
)


def _asendabo(signal: str) -> Any:
    """Make a signal of Asendabo's climate, by name. That imports JAX, so presets put it off."""
    from malariajax.climate import asendabo

    return getattr(asendabo, signal)()


_THESIS = "Workalemahu 2018, "
_DAYS_IN_A_MONTH = 365.25 / 12
# fmt: off
ASENDABO = Preset(
    "asendabo",
    "Month by month for 29 years under the climate of Asendabo, Ethiopia.",
    MODEL,
    cited(
        _THESIS + "section 5.6",
        Lambda_h=0.415244, sigma=0.00137, mu_h=0.000024, mu_d=0.00047, beta_vh=0.24, beta_hv=0.022,
        r_h=0.0028, tau=0.6, mu_max=0.0951, w_infected=32, w_nets=1.25, w_spray=300, w_treatment=3,
        importation=0, warming=0, rain_scale=1,
        S_v=800000, I_v=700, S_h=5376, I_h=24, R_h=3, horizon=344 * _DAYS_IN_A_MONTH,
    )
    | cited(_THESIS + "eq 3.29", temperature=functools.partial(_asendabo, "temperature"))
    | cited(_THESIS + "eq 3.30", rain=functools.partial(_asendabo, "rain"))
    | assumed(habitat=8e7),
    intervals=344,
    upper_bounds=assumed(nets=0.8),
)

PRESETS = (
    ASENDABO,
    ASENDABO.variant(
        "asendabo-trend",
        "The same with a warming trend.",
        cited(
            _THESIS + "eq 4.21", temperature=functools.partial(_asendabo, "temperature_with_trend")
        ),
    ),
    ASENDABO.variant(
        "district",
        "An illustration: 20,000 people planned week by week for three years, under any climate.",
        assumed(
            Lambda_h=0.776, mu_h=0.0000388, importation=2e-5, w_nets=0.25, w_spray=1e6,
            S_v=200000, I_v=2000, S_h=16000, I_h=1000, R_h=3000, horizon=1092,
        ),
        intervals=156,
        upper_bounds=assumed(nets=0.8, spray=0.2, treatment=0.05),
    ),
)
# fmt: on
