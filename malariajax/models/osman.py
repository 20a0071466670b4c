"""SEIR-SEI with saturated incidence (Osman, Ebenezer and Adu 2018, eqs 2.1 and 6.1).

`x`, `u` and `p` hold the states, controls and parameters that `MODEL` lists, and `t` is in days.
States end in `_h` for people and `_v` for mosquitoes. A `Flow` is its source, its target and how
many move a day, with `None` for outside the model.
"""

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.models.compartments import Flow, deaths
from malariajax.models.model import Model, Preset, amount, assumed, cited, rate, share, weight


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of people and mosquitoes.

    Antibodies make each incidence saturate, as `I / (1 + v I)`. Shares `rho_1` of natural cures and
    `rho_2` of treated ones give immunity. Eq 2.1 drops `rho_2`, but the prose and adjoints have it.
    """
    bites = (1 - u.nets) * p.b
    cured = (p.m + p.c * u.treatment) * x.I_h
    immune = (p.m * p.rho_1 + p.c * u.treatment * p.rho_2) * x.I_h
    return [
        Flow(None, "S_h", p.Lambda_h),
        Flow("S_h", "E_h", bites * p.beta_h * x.I_v * x.S_h / (1 + p.v_h * x.I_v), infection=True),
        Flow("E_h", "I_h", p.alpha_1 * x.E_h),
        Flow("I_h", "R_h", immune),
        Flow("I_h", "S_h", cured - immune),
        Flow("I_h", None, p.delta * x.I_h, fatal=True),
        Flow("R_h", "S_h", p.w * x.R_h),
        *deaths(x, p.mu, "S_h", "E_h", "I_h", "R_h"),
        Flow(None, "S_v", p.Lambda_v),
        Flow("S_v", "E_v", bites * p.beta_v * x.I_h * x.S_v / (1 + p.v_v * x.I_h), infection=True),
        Flow("E_v", "I_v", p.alpha_2 * x.E_v),
        *deaths(x, p.eta, "S_v", "E_v", "I_v"),
    ]


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the rate of spending: the weighted sum of half of each control squared."""
    return (p.w_nets * u.nets**2 + p.w_treatment * u.treatment**2) / 2


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted sum of exposed and infectious people, plus the spend."""
    return p.w_exposed * x.E_h + p.w_infected * x.I_h + spend(t, x, u, p)


MODEL = Model(
    title="SEIR-SEI with saturated incidence (Osman, Ebenezer and Adu 2018)",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_h", "E_h", "I_h", "R_h", "S_v", "E_v", "I_v"),
    controls={
        "nets": share("share of bites that nets prevent"),
        "treatment": amount("treatment effort"),
    },
    parameters={
        "Lambda_h": amount("births and arrivals of people", "people/day"),
        "Lambda_v": amount("emergence of mosquitoes", "mosquitoes/day"),
        "b": rate("biting rate"),
        "beta_h": amount("transmission to a person, per infectious bite"),
        "beta_v": amount("transmission to a mosquito, per bite on an infectious person"),
        "v_h": amount("saturation by people's antibodies", "1/mosquito"),
        "v_v": amount("saturation by mosquitoes' antibodies", "1/person"),
        "alpha_1": rate("progression of exposed people"),
        "alpha_2": rate("progression of exposed mosquitoes"),
        "mu": rate("natural death of people"),
        "eta": rate("natural death of mosquitoes"),
        "delta": rate("death from malaria"),
        "m": rate("recovery without treatment"),
        "c": rate("added recovery at full treatment"),
        "rho_1": share("share of natural recoveries that give immunity"),
        "rho_2": share("share of treated recoveries that give immunity"),
        "w": rate("loss of immunity"),
        "w_exposed": weight("exposure", "person"),
        "w_infected": weight("illness", "person"),
        "w_nets": weight("half of nets squared"),
        "w_treatment": weight("half of treatment squared"),
    },
)

# fmt: off
PRESETS = (
    Preset(
        "osman",
        "Nets and treatment over 100 days, with incidence that saturates.",
        MODEL,
        cited(
            "Osman et al. 2018, table 2",
            Lambda_h=0.0043, Lambda_v=0.0071, b=0.39, mu=0.0000472, w=0.00274, eta=0.1,
            beta_v=0.48, alpha_1=0.08333, alpha_2=0.48, m=0.0035, delta=0.083, rho_1=0.23,
            rho_2=0.331, v_h=0.29, v_v=0.3,
        )
        | cited("Osman et al. 2018, section 5 (table 2 prints 0.048)", beta_h=0.0495)
        | assumed(
            c=0.5, w_exposed=1, w_infected=1, w_nets=10, w_treatment=10,
            S_h=90, E_h=10, I_h=5, R_h=0, S_v=1, E_v=0.2, I_v=0.1, horizon=100,
        ),
        intervals=100,
    ),
)
# fmt: on
