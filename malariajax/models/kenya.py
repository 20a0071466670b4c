"""SEIR-SEI with nets, treatment, spray and IPTp (Otieno, Koske and Mutiso 2016, eqs 1 and 50).

`x`, `u` and `p` hold the states, controls and parameters that `MODEL` lists, and `t` is in days.
States end in `_h` for people and `_v` for mosquitoes. A `Flow` is its source, its target and how
many move a day, with `None` for outside the model.
"""

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.control.problem.quantity import Quantity
from malariajax.models.compartments import Flow, deaths
from malariajax.models.model import (
    Model,
    Preset,
    amount,
    assumed,
    cited,
    humans,
    mosquitoes,
    price,
    rate,
    share,
    weight,
)


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of people and mosquitoes.

    The paper has no equation for the pregnant, who are held at a fixed share of all people.
    """
    contact = p.epsilon * p.phi / humans(x)
    # Two routes of infection add up: one that nets block, and one in pregnancy that IPTp blocks.
    exposure = (1 - u.nets) + (1 - u.iptp) / p.pregnant_share
    mosquito_death = p.mu_v + p.kill_nets * u.nets + p.kill_spray * u.spray
    return [
        Flow(None, "S_h", p.Lambda_h),
        Flow("S_h", "E_h", exposure * p.beta * contact * x.I_v * x.S_h, infection=True),
        Flow("E_h", "I_h", p.alpha_h * x.E_h),
        Flow("I_h", "R_h", (p.b + p.tau * u.treatment) * x.I_h),
        Flow("I_h", None, p.delta_h * x.I_h, fatal=True),
        Flow("R_h", "S_h", p.psi * x.R_h),
        *deaths(x, p.mu_h, "S_h", "E_h", "I_h", "R_h"),
        Flow(None, "S_v", p.Lambda_v),
        Flow("S_v", "E_v", (1 - u.nets) * p.lambda_ * contact * x.I_h * x.S_v, infection=True),
        Flow("E_v", "I_v", p.alpha_v * x.E_v),
        *deaths(x, mosquito_death, "S_v", "E_v", "I_v"),
    ]


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted sum of mosquitoes, infected people and half of each control squared."""
    effort = sum(p[f"w_{control}"] * u[control] ** 2 for control in u)
    return p.w_vectors * mosquitoes(x) + p.w_infected * x.I_h + p.w_exposed * x.E_h + effort / 2


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the rate of spending: each control times those whom it reaches. This is assumed."""
    return (
        p.cost_nets * u.nets * x.S_h
        + p.cost_treatment * u.treatment * x.I_h
        + p.cost_spray * u.spray * mosquitoes(x)
        + p.cost_iptp * u.iptp * p.pregnant_share * x.S_h
    )


_CONTROLS = {
    "nets": share("share of bites that nets prevent"),
    "treatment": amount("treatment effort"),
    "spray": amount("spraying effort"),
    "iptp": share("share of infections in pregnancy that preventive treatment stops"),
}

MODEL = Model(
    title="SEIR-SEI with nets, treatment, spray and IPTp (Otieno, Koske and Mutiso 2016)",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_h", "E_h", "I_h", "R_h", "S_v", "E_v", "I_v"),
    controls=_CONTROLS,
    parameters={
        "Lambda_h": amount("births and arrivals of people", "people/day"),
        "Lambda_v": amount("emergence of mosquitoes", "mosquitoes/day"),
        "beta": amount("transmission to a person, per infectious bite"),
        "lambda_": amount("transmission to a mosquito, per bite on an infectious person"),
        "epsilon": rate("biting rate"),
        "phi": amount("contact between mosquitoes and people"),
        "pregnant_share": Quantity(
            "pregnant population against all people", "1", low=0, above_low=True
        ),
        "alpha_h": rate("progression of exposed people"),
        "alpha_v": rate("progression of exposed mosquitoes"),
        "mu_h": rate("natural death of people"),
        "mu_v": rate("natural death of mosquitoes"),
        "b": rate("recovery without treatment"),
        "tau": rate("added recovery at full treatment"),
        "delta_h": rate("death from malaria"),
        "psi": rate("loss of immunity"),
        "kill_nets": rate("added death of mosquitoes at full nets"),
        "kill_spray": rate("added death of mosquitoes at full spray"),
        "w_vectors": weight("mosquitoes", "mosquito"),
        "w_infected": weight("illness", "person"),
        "w_exposed": weight("exposure", "person"),
        **{f"w_{control}": weight(f"half of {control} squared") for control in _CONTROLS},
        **{f"cost_{control}": price(control, "(head day)") for control in _CONTROLS},
    },
)

_PAPER = "Otieno et al. 2016, section 4"
# fmt: off
_EVERY_ZONE = cited(
    _PAPER,
    mu_v=0.04, alpha_h=0.07143, alpha_v=0.0909, lambda_=0.42, beta=0.0655, epsilon=0.2, phi=0.502,
    psi=0.01095, Lambda_v=0.071, b=0.005, tau=0.5, delta_h=0.05, kill_nets=0.25, kill_spray=0.25,
    w_vectors=20, w_infected=92, w_exposed=100, w_nets=20, w_treatment=65, w_spray=10, w_iptp=10,
    cost_nets=2.5, cost_treatment=2.5, cost_spray=1.5, cost_iptp=2.5,
    S_h=700, E_h=250, I_h=30, R_h=30, S_v=5000, E_v=500, I_v=100,
) | assumed(horizon=140)
# fmt: on


def _zone(zone: str, **values: float) -> Preset:
    """The preset for one of Kenya's zones, given the values that differ between them."""
    summary = f"Four controls over 140 days in Kenya's {zone} zone."
    all_values = _EVERY_ZONE | cited(_PAPER, **values)
    return Preset(f"kenya-{zone}", summary, MODEL, all_values, intervals=140)


PRESETS = (
    _zone("endemic", mu_h=0.00005447, Lambda_h=0.00000575, pregnant_share=266343 / 440169),
    _zone("epidemic", mu_h=0.00004644, Lambda_h=0.00000575, pregnant_share=324658 / 535093),
    _zone("seasonal", mu_h=0.00004281, Lambda_h=0.00000548, pregnant_share=94857 / 147832),
    _zone("low-risk", mu_h=0.00004566, Lambda_h=0.00000438, pregnant_share=200216 / 290703),
)
