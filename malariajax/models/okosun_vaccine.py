"""SEIRV-SEI with a waning vaccine: chapter 6 of Okosun (2010), reconstructed from its abstract.

`x`, `u` and `p` hold the states, controls and parameters that `MODEL` lists, and `t` is in days.
States end in `_h` for people and `_v` for mosquitoes. A `Flow` is its source, its target and how
many move a day, with `None` for outside the model.
"""

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.models import okosun
from malariajax.models.compartments import Flow, deaths
from malariajax.models.model import Model, Preset, amount, assumed, exp, price, rate, share, weight


def flows(t: Scalar, x: Named, u: Named, p: Named) -> list[Flow]:
    """Return the flows of people and mosquitoes. The vaccinated are infected at a reduced rate."""
    # The rate of bites between one person and one mosquito.
    contact = okosun.contact_rate(x, p)
    force = p.beta * contact * x.I_v  # The force of infection on an unvaccinated person.
    return [
        Flow(None, "S_h", p.Lambda_h),
        Flow("S_h", "V_h", p.nu * u.vaccination * x.S_h),
        Flow("V_h", "S_h", p.omega * x.V_h),
        Flow("S_h", "E_h", force * x.S_h, infection=True),
        Flow("V_h", "E_h", (1 - p.efficacy) * force * x.V_h, infection=True),
        Flow("E_h", "I_h", p.alpha_1 * x.E_h),
        Flow("I_h", "R_h", (p.b + p.tau * u.treatment) * x.I_h),
        Flow("I_h", None, p.psi * x.I_h, fatal=True),
        Flow("R_h", "S_h", p.kappa * x.R_h),
        *deaths(x, p.mu_h, "S_h", "V_h", "E_h", "I_h", "R_h"),
        *okosun.mosquito_flows(x, p, contact, death=p.mu_v),
    ]


def running_cost(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the weighted sum of infectious people and each control squared, discounted."""
    effort = p.w_vaccination * u.vaccination**2 + p.w_treatment * u.treatment**2
    return (p.w_infected * x.I_h + effort) * exp(-p.discount * t)


def spend(t: Scalar, x: Named, u: Named, p: Named) -> Amount:
    """Return the discounted rate of spending on doses and treatment. Its form is assumed."""
    doses = p.nu * u.vaccination * x.S_h
    money = p.cost_vaccination * doses + p.cost_treatment * u.treatment * x.I_h
    return money * exp(-p.discount * t)


MODEL = Model(
    title="SEIRV-SEI with a waning vaccine (a reconstruction of Okosun 2010, chapter 6)",
    flows=flows,
    running_cost=running_cost,
    spend=spend,
    states=("S_h", "V_h", "E_h", "I_h", "R_h", "S_v", "E_v", "I_v"),
    controls={"vaccination": amount("vaccination effort"), "treatment": amount("treatment effort")},
    parameters=okosun.SHARED_PARAMETERS
    | {
        "nu": rate("vaccination at full effort"),
        "efficacy": share("share of infections that the vaccine prevents"),
        "omega": rate("waning of the vaccine"),
        "w_vaccination": weight("vaccination squared"),
        "cost_vaccination": price("vaccination", "dose"),
    },
)

# The values of the preset `okosun`, for the names that this model has too.
_INHERITED = {
    name: value for name, value in okosun.STANDARD.values.items() if name in MODEL.quantities
}

# fmt: off
PRESETS = (
    Preset(
        "okosun-vaccine",
        "A waning vaccine and treatment over a year. A reconstruction from the thesis's abstract.",
        MODEL,
        _INHERITED
        | assumed(
            nu=0.05, efficacy=0.7, omega=1 / 365.25, w_vaccination=2000, w_treatment=2000,
            cost_vaccination=10, cost_treatment=2.5, V_h=0, horizon=360,
        ),
        intervals=120,
    ),
)
# fmt: on
