"""SEIR-SEI with nets, treatment and spray (Okosun 2010, eqs 4.1.1, 4.2.12, 5.1.1 and 5.3.10).

`x`, `u` and `p` hold the states, controls and parameters that `MODEL` lists, and `t` is in days.
States end in `_h` for people and `_v` for mosquitoes. A `Flow` is its source, its target and how
many move a day, with `None` for outside the model.
"""

from malariajax.control.problem.named import Amount, Named, Scalar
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
    price,
    rate,
    share,
    weight,
)


def contact_rate(x: Named, p: Named) -> Amount:
    """Return the rate of bites between one person and one mosquito.

    That is `epsilon phi / N_h` under standard incidence, and `epsilon phi` if `mass_action` is 1.
    """
    return p.epsilon * p.phi / ((1 - p.mass_action) * humans(x) + p.mass_action)


def mosquito_flows(x: Named, p: Named, contact: Amount, death: Amount) -> list[Flow]:
    """Return the mosquitoes' flows at these rates of contact and death.

    The vaccine model has the same ones.
    """
    return [
        Flow(None, "S_v", p.Lambda_v),
        Flow("S_v", "E_v", p.lambda_ * contact * x.I_h * x.S_v, infection=True),
        Flow("E_v", "I_v", p.alpha_2 * x.E_v),
        *deaths(x, death, "S_v", "E_v", "I_v"),
    ]


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of people and mosquitoes. A share `rho` of the cured become immune."""
    contact = (1 - u.nets) * contact_rate(x, p)
    cured = (p.b + p.tau * u.treatment) * x.I_h
    return [
        Flow(None, "S_h", p.Lambda_h),
        Flow("S_h", "E_h", p.beta * contact * x.I_v * x.S_h, infection=True),
        Flow("E_h", "I_h", p.alpha_1 * x.E_h),
        Flow("I_h", "R_h", p.rho * cured),
        Flow("I_h", "S_h", (1 - p.rho) * cured),
        Flow("I_h", None, p.psi * x.I_h, fatal=True),
        Flow("R_h", "S_h", p.kappa * x.R_h),
        *deaths(x, p.mu_h, "S_h", "E_h", "I_h", "R_h"),
        *mosquito_flows(x, p, contact, death=p.mu_v + (1 - p.p) * u.spray),
    ]


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted sum of infectious people and each control squared, discounted."""
    effort = p.w_nets * u.nets**2 + p.w_treatment * u.treatment**2 + p.w_spray * u.spray**2
    return (p.w_infected * x.I_h + effort) * exp(-p.discount * t)


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the discounted spending of eq 5.1.2: each control times those whom it reaches."""
    money = (
        p.cost_nets * u.nets * x.S_h
        + p.cost_treatment * u.treatment * x.I_h
        + p.cost_spray * u.spray * mosquitoes(x)
    )
    return money * exp(-p.discount * t)


# The vaccine model has these parameters too.
SHARED_PARAMETERS = {
    "Lambda_h": amount("births and arrivals of people", "people/day"),
    "Lambda_v": amount("emergence of mosquitoes", "mosquitoes/day"),
    "beta": amount("transmission to a person, per infectious bite"),
    "lambda_": amount("transmission to a mosquito, per bite on an infectious person"),
    "epsilon": rate("biting rate"),
    "phi": amount("contact between mosquitoes and people"),
    "mass_action": share("1 for mass action, 0 for standard incidence"),
    "alpha_1": rate("progression of exposed people"),
    "alpha_2": rate("progression of exposed mosquitoes"),
    "mu_h": rate("natural death of people"),
    "mu_v": rate("natural death of mosquitoes"),
    "b": rate("recovery without treatment"),
    "tau": rate("added recovery at full treatment"),
    "psi": rate("death from malaria"),
    "kappa": rate("loss of immunity"),
    "discount": rate("discount rate"),
    "w_infected": weight("illness", "person"),
    "w_treatment": weight("treatment squared"),
    "cost_treatment": price("treatment", "(person day)"),
}

MODEL = Model(
    title="SEIR-SEI with nets, treatment and spray (Okosun 2010)",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_h", "E_h", "I_h", "R_h", "S_v", "E_v", "I_v"),
    controls={
        "nets": share("share of bites that nets prevent"),
        "treatment": amount("treatment effort"),
        "spray": amount("spraying effort"),
    },
    parameters=SHARED_PARAMETERS
    | {
        "rho": share("share of the cured who become immune"),
        "p": share("share of the spray's effect that is lost"),
        "w_nets": weight("nets squared"),
        "w_spray": weight("spray squared"),
        "cost_nets": price("nets", "(person day)"),
        "cost_spray": price("spray", "(mosquito day)"),
    },
)

# fmt: off
STANDARD = Preset(
    "okosun",
    "Nets, treatment and spray over 100 days. The thesis's parameter table was not available.",
    MODEL,
    assumed(
        Lambda_h=0.05, Lambda_v=400, beta=0.8333, lambda_=0.48, epsilon=0.2, phi=0.502,
        mass_action=0, alpha_1=0.07143, alpha_2=0.0909, mu_h=0.00005447, mu_v=0.0714, b=0.005,
        tau=0.5, psi=0.05, kappa=0.01095, rho=1, p=0.25, discount=0.03 / 365.25,
        w_infected=92, w_nets=20, w_treatment=65, w_spray=10,
        S_h=700, E_h=250, I_h=30, R_h=30, S_v=5000, E_v=500, I_v=100, horizon=100,
    )
    | cited("Otieno et al. 2016, section 4", cost_nets=2.5, cost_treatment=2.5, cost_spray=1.5),
    intervals=100,
)

PRESETS = (
    STANDARD,
    STANDARD.variant(
        "okosun-mass-action",
        "The same with mass-action incidence.",
        assumed(mass_action=1, phi=0.000502),
    ),
    STANDARD.variant(
        "okosun-backward",
        "A stiff case with a backward bifurcation.",
        cited(
            "Okosun 2010, figure 4.3",
            Lambda_h=0.00099, Lambda_v=0.0089, beta=0.07833, lambda_=0.00572333, epsilon=0.58,
            phi=1, alpha_1=100, alpha_2=0.981, mu_h=0.00049139, mu_v=0.009, b=0.00656,
            psi=0.0013945392, kappa=0.7902,
        )
        | assumed(S_h=1.5, E_h=0, I_h=0.2, R_h=0, S_v=0.9, E_v=0, I_v=0.05),
    ),
)
# fmt: on
