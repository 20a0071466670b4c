"""SITRS-SI with vaccination, nets, treatment and spray (eqs 36, 37 and 45 of the SITRS paper).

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
    humans,
    mosquitoes,
    price,
    rate,
    share,
    weight,
)


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of people and mosquitoes. Vaccinated newborns leave the model."""
    contact = (1 - u.nets) * p.phi * p.omega / humans(x)
    infectious = x.I_h + p.sigma_h * x.R_h  # The recovered still infect mosquitoes.
    mosquito_death = p.mu_v + p.kill_nets * u.nets + p.kill_spray * u.spray
    return [
        Flow(None, "S_h", (1 - u.vaccination) * p.Lambda_h),
        Flow("S_h", "I_h", p.beta_h * contact * x.I_v * x.S_h, infection=True),
        Flow("I_h", "T_h", p.gamma * (1 - p.pi_1) * x.I_h),
        Flow("I_h", "R_h", (p.pi_1 * p.gamma + p.tau * u.treatment) * x.I_h),
        Flow("I_h", None, p.delta_h * x.I_h, fatal=True),
        Flow("T_h", "S_h", (p.epsilon + p.discharge * (1 - p.tau * u.treatment)) * x.T_h),
        Flow("T_h", None, p.delta_h * x.T_h, fatal=True),
        Flow("R_h", "S_h", p.theta * x.R_h),
        *deaths(x, p.mu_h, "S_h", "I_h", "T_h", "R_h"),
        Flow(None, "S_v", p.Lambda_v),
        Flow("S_v", "I_v", p.beta_v * contact * infectious * x.S_v, infection=True),
        Flow("I_v", None, p.delta_v * x.I_v, fatal=True),
        *deaths(x, mosquito_death, "S_v", "I_v"),
    ]


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted sum of the ill, infectious mosquitoes and the controls' half squares."""
    effort = sum(p[f"w_{control}"] * u[control] ** 2 for control in u)
    return p.w_infected * x.I_h + p.w_treated * x.T_h + p.w_vectors * x.I_v + effort / 2


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the rate of spending: each control times those whom it reaches."""
    return (
        p.cost_vaccination * u.vaccination * x.S_h
        + p.cost_nets * u.nets * (x.S_h + x.I_h + mosquitoes(x))
        + p.cost_treatment * u.treatment * (x.S_h + x.I_h + x.T_h)
        + p.cost_spray * u.spray * mosquitoes(x)
    )


_CONTROLS = {
    "vaccination": share("share of newborns vaccinated"),
    "nets": share("share of bites that nets prevent"),
    "treatment": amount("treatment effort"),
    "spray": amount("spraying effort"),
}

MODEL = Model(
    title="SITRS-SI with vaccination, nets, treatment and spray",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_h", "I_h", "T_h", "R_h", "S_v", "I_v"),
    controls=_CONTROLS,
    parameters={
        "Lambda_h": amount("births and arrivals of people", "people/day"),
        "Lambda_v": amount("emergence of mosquitoes", "mosquitoes/day"),
        "beta_h": amount("transmission to a person, per infectious bite"),
        "beta_v": amount("transmission to a mosquito, per bite on an infectious person"),
        "omega": rate("biting rate"),
        "phi": amount("contact between mosquitoes and people"),
        "sigma_h": amount("infectiousness of the recovered, against the infectious"),
        "mu_h": rate("natural death of people"),
        "mu_v": rate("natural death of mosquitoes"),
        "delta_h": rate("death of people from malaria"),
        "delta_v": rate("death of mosquitoes from the parasite"),
        "gamma": rate("leaving the infectious stage without the control"),
        "pi_1": share("share of those who recover rather than enter treatment"),
        "epsilon": rate("return from treatment to susceptible"),
        "discharge": rate("added return from treatment: 1 is eq 36, 0 the uncontrolled model"),
        "theta": rate("loss of immunity"),
        "tau": rate("added recovery at full treatment"),
        "kill_nets": rate("added death of mosquitoes at full nets"),
        "kill_spray": rate("added death of mosquitoes at full spray"),
        "w_infected": weight("illness", "person"),
        "w_treated": weight("being in treatment", "person"),
        "w_vectors": weight("infectious mosquitoes", "mosquito"),
        **{f"w_{control}": weight(f"half of {control} squared") for control in _CONTROLS},
        **{f"cost_{control}": price(control, "(head day)") for control in _CONTROLS},
    },
)

# fmt: off
PRESETS = (
    Preset(
        "sitrs",
        "Four controls over 90 days. The paper gives the ratio of the illness weights only.",
        MODEL,
        cited(
            "the SITRS paper",
            beta_h=0.8333, beta_v=0.48, Lambda_h=0.00099, Lambda_v=50, mu_h=0.00005447,
            mu_v=0.0714, delta_h=0.05, delta_v=0.01, theta=0.01672, tau=0.5, omega=0.2, phi=0.6,
            gamma=0.005, sigma_h=0.1, pi_1=0.023, epsilon=0.9, discharge=1, kill_nets=0.25,
            kill_spray=0.25, w_vaccination=4, w_nets=4, w_treatment=4, w_spray=4,
            cost_vaccination=4, cost_nets=4, cost_treatment=4, cost_spray=4,
            S_h=800, I_h=60, T_h=10, R_h=10, S_v=5000, I_v=100, horizon=90,
        )
        | assumed(w_infected=3, w_treated=2, w_vectors=4),
        intervals=90,
    ),
)
# fmt: on
