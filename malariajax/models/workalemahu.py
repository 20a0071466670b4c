"""Climate-driven SIR-SI (Workalemahu 2018, eqs 2.1 to 2.3, 5.1 and 5.6)."""

import functools
from typing import TYPE_CHECKING, Any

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


def mosquito_rates(temperature: Amount, rain: Amount) -> tuple[Any, Any, Any]:
    """Biting, emergence and mortality per day, from degrees Celsius and millimetres a day."""
    from jax.nn import sigmoid  # Unlike its formula, it does not overflow when differentiated.

    biting = 0.48 * (sigmoid(0.28 * (temperature - 23)) - sigmoid(0.64 * (temperature - 40)))
    growth = positive_part(0.00554 * temperature - 0.06737)
    wet = positive_part(4 * rain * (50 - rain) / 2500)
    emergence = 0.8438 * wet**3 * exp(-growth) * growth / (2 * growth + 1)
    mortality = 0.0886 * exp(((1.01 * temperature - 0.01 * rain - 21.211) / 14.852) ** 2)
    return biting, emergence, mortality


def _weather(t: Scalar, p: Named) -> tuple[Amount, Amount]:
    return p.temperature(t) + p.warming, p.rain(t) * p.rain_scale


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """The equations."""
    biting, emergence, mortality = mosquito_rates(*_weather(t, p))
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
    """Linear in treatment and nets, so their optima are bang-bang or singular."""
    return (
        p.w_treatment * u.treatment * x.I_h + p.w_nets * u.nets * humans(x) + p.w_spray * u.spray**2
    )


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Illness and the spend."""
    return p.w_infected * x.I_h + spend(t, x, u, p)


def workalemahu_thresholds(result: "Simulation") -> dict[str, Any]:
    """The thesis's own threshold functions, at the start of each interval of a result.

    `uncontrolled` is that of section 4.2 and `controlled` that of section 5.3. Both are loose
    upper bounds on the square of `instantaneous_r0`: they take the most mosquitoes that there
    could be, and do not divide them by the number of people.
    """
    import jax
    import jax.numpy as jnp

    from malariajax.control.problem.named import Named
    from malariajax.control.system.separation import separate

    if getattr(result.problem.dynamics, "flows", None) is not flows:
        raise InputError("These thresholds belong to the asendabo and district presets alone.")
    inputs = separate(result.problem, result.objective.size)[1]

    def one(values: dict, times: Any, start: dict, levels: dict) -> dict[str, Any]:
        p, u = Named("parameter", values), Named("control", levels)
        rates = jax.vmap(lambda t: mosquito_rates(*_weather(t, p)))
        biting, _, mortality = rates(times[:-1])
        # The extremes over the horizon, by interval.
        days = jnp.linspace(times[:-1], times[1:], 32, axis=1)
        _, emergence, mildest = jax.vmap(rates)(days)
        births, mildest = p.habitat * emergence.max(), mildest.min(axis=1)
        cycle, leaving = p.beta_hv * p.beta_vh * biting**2, p.mu_h + p.r_h + p.mu_d
        most = mosquitoes(start) + births / (u.spray + mildest).min()
        exits = (leaving + p.tau * u.treatment) * (u.spray + mortality + p.mu_max * u.nets)
        return {
            "uncontrolled": cycle * births / mildest.min() / (leaving * mortality),
            "controlled": (1 - u.nets) ** 2 * cycle * most / exits,
        }

    levels = jax.tree.map(jnp.atleast_2d, result.controls)
    found = jax.jit(jax.vmap(one))(
        inputs.parameters.named, inputs.times, inputs.initial_state, levels
    )
    return {name: values.reshape(*result.objective.shape, -1) for name, values in found.items()}


MODEL = Model(
    "Climate-driven SIR-SI (Workalemahu 2018)",
    flows,
    running_cost,
    spend,
    states=("S_v", "I_v", "S_h", "I_h", "R_h"),
    controls={
        "nets": share("share of bites that nets prevent"),
        "spray": rate("added death of mosquitoes"),
        "treatment": amount("treatment effort"),
    },
    parameters={
        "temperature": Quantity("air temperature", "°C"),
        "rain": amount("rainfall", "mm/day"),
        "warming": Quantity("added to the temperature", "°C", -50, 50),
        "rain_scale": amount("factor on the rainfall"),
        "habitat": amount("factor on the emergence of mosquitoes (1 is the print)", "mosquitoes"),
        "beta_vh": amount("transmission to a person, per infectious bite"),
        "beta_hv": amount("transmission to a mosquito, per bite on an infectious person"),
        "importation": rate("infection from elsewhere (0 is the print)"),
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
    from malariajax.climate import asendabo

    return getattr(asendabo, signal)()


_THESIS = "Workalemahu 2018, "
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
        S_v=800000, I_v=700, S_h=5376, I_h=24, R_h=3, horizon=344 * 30.4375,
    )
    | cited(_THESIS + "eq 3.29", temperature=functools.partial(_asendabo, "temperature"))
    | cited(_THESIS + "eq 3.30", rain=functools.partial(_asendabo, "rain"))
    | assumed(habitat=8e7),
    intervals=344,
    ceilings=assumed(nets=0.8),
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
        ceilings=assumed(nets=0.8, spray=0.2, treatment=0.05),
    ),
)
# fmt: on
