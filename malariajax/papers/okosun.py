"""Okosun 2010: the bifurcation, indices, shadow prices, pairs of controls and the vaccine.

A `Line` sets one published value or claim beside ours. A `Reason` explains a difference, and counts
only if it `holds`. An *index* is a normalised sensitivity of R0.

`p` holds the parameters. States and parameters end in `_h` for people and `_v` for mosquitoes.
`Lambda` is recruitment and `mu` natural death. `epsilon phi` is the biting rate, and `beta` and
`lambda_` are transmission to a person and to a mosquito. `alpha_1` and `alpha_2` are the rates at
which exposed people and mosquitoes become infectious. `b` is recovery, `psi` death from malaria,
and `kappa` the loss of immunity.

A `PrintedR0` is the thesis's own formula for R0. If that gives our number where the printed one
differs, the difference counts as explained. `converged` returns its argument, or raises.
"""

import itertools
import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import malariajax as mj
from malariajax.papers.formulas import PrintedR0, values_of
from malariajax.papers.lines import (
    Line,
    Reason,
    compare_claim,
    compare_value,
    converged,
    rounds_to,
    unpublished,
)

# The sensitivity indices of R0, as printed.
# fmt: off
_INDICES = {
    "mu_v": "-1.00455", "alpha_2": "0.00454545", "alpha_1": "0.00000245696", "beta": "0.5",
    "lambda_": "0.5", "Lambda_v": "0.5", "Lambda_h": "0.5", "phi": "0.5", "epsilon": "0.5",
    "mu_h": "-0.554092", "psi": "-0.45614", "b": "-0.45614",
}
# fmt: on
# The bifurcation's coefficients a and b, as printed.
_PRINTED_A = "0.172524"
_PRINTED_B = "0.114899"

_INDEX_NOTES: dict[str, str] = dict.fromkeys(
    ("mu_h", "psi", "b"), "The thesis evaluates it at table 6.1, which we lack."
)
_ASSUMED_NOTE = "Our copy ends before the parameter table, so our values are assumed."
_REBUILT_NOTE = "Our copy lacks chapter 6: the vaccine model is rebuilt from the abstract."
# With these values the vaccine model bifurcates backward under mass action. Quick recovery, short
# immunity and no deaths return the vaccinated to the fully susceptible.
_BACKWARD_VALUES = {"b": 0.5, "kappa": 0.5, "psi": 0.0}


def rerun() -> list[Line]:
    """Run the thesis's studies, and return each published result beside ours."""
    standard = mj.preset("okosun")
    vaccine = mj.preset("okosun-vaccine")
    return [
        *_threshold_lines(mj.preset("okosun-backward")),
        *_shadow_price_lines(standard),
        *_strategy_lines(standard),
        *_vaccine_bifurcation_lines(vaccine),
        _vaccine_strategy_line(vaccine),
    ]


def _direction(is_backward: object) -> str:
    return "backward" if is_backward else "forward"


def _printed_r0(p: SimpleNamespace) -> complex:
    """R0 by the thesis's eqs 4.2.21 and 4.2.22."""
    transmission = p.alpha_1 * p.alpha_2 * p.lambda_ * p.beta * (p.epsilon * p.phi) ** 2
    # The rates of leaving E_h, I_h and E_v.
    exits = (p.mu_h + p.alpha_1) * (p.mu_h + p.psi + p.b) * (p.mu_v + p.alpha_2)
    return (transmission * p.Lambda_v * p.mu_h / (p.Lambda_h * p.mu_v**2 * exits)) ** 0.5


class _Coefficients(NamedTuple):
    """The coefficients of Castillo-Chavez and Song. A bifurcation is backward if both exceed 0."""

    a: float
    b: float
    null_vector_product: float
    """The product of the left and right null vectors that they were computed from."""


def _printed_coefficients(p: SimpleNamespace, beta: float) -> _Coefficients:
    """The bifurcation's coefficients by the thesis's eq 4.2.27, at this value of `beta`.

    `w` and `v` are the right and left null vectors of the Jacobian at the disease-free state. Their
    entries 1 to 7 are for S_h, E_h, I_h, R_h, S_v, E_v and I_v, and `w7 = v7 = 1`.
    """
    bites = p.epsilon * p.phi
    people = p.Lambda_h / p.mu_h
    mosquitoes = p.Lambda_v / p.mu_v

    w2 = beta * bites / (p.alpha_1 + p.mu_h)
    w3 = p.alpha_1 * w2 / (p.b + p.psi + p.mu_h)
    w4 = p.b * w3 / (p.kappa + p.mu_h)
    w1 = (p.kappa * w4 - beta * bites) / p.mu_h
    w5 = -p.lambda_ * bites * mosquitoes * w3 / (people * p.mu_v)
    w6 = p.mu_v / p.alpha_2

    # The entries of v for the uninfected states are 0.
    v2 = p.mu_v / (beta * bites)
    v3 = v2 * (p.alpha_1 + p.mu_h) / p.alpha_1
    v6 = p.alpha_2 / (p.alpha_2 + p.mu_v)

    return _Coefficients(
        a=2 * v6 * w3 * p.lambda_ * bites * (w5 - w1 * mosquitoes / people) / people,
        b=v2 * bites,
        null_vector_product=v2 * w2 + v3 * w3 + v6 * w6 + 1,
    )


def _coefficient_lines(
    p: SimpleNamespace, threshold: float, our_a: float, our_b: float
) -> list[Line]:
    """Compare the bifurcation's coefficients. Ours are at `threshold`, the beta where R0 is 1.

    The thesis's formula is tried both there and at `p.beta`, which is from figure 4.3's caption.
    """
    at_caption = _printed_coefficients(p, p.beta)
    at_threshold = _printed_coefficients(p, threshold)
    product = at_threshold.null_vector_product
    scaled_b = at_threshold.b / product
    gives_printed = rounds_to(_PRINTED_B, at_caption.b)
    gives_ours = math.isclose(scaled_b, our_b, rel_tol=1e-6)
    reason_for_b = Reason(
        f"Eq 4.2.27 gives the printed {at_caption.b:.6g} at the caption's beta, where R0 is not 1. "
        f"At the threshold {threshold:.6g}, and divided by the product {product:.6g} of its null "
        f"vectors, it gives our {scaled_b:.7g}.",
        holds=gives_printed and gives_ours,
    )
    note_on_a = (
        "Its size depends on the null vectors' scale, but the thesis's own eq 4.2.27 gives "
        f"{at_caption.a:.6g} at the caption's beta and {at_threshold.a:.6g} at the threshold."
    )
    return [
        compare_value("coefficient a", _PRINTED_A, our_a, note=note_on_a),
        compare_value("coefficient b", _PRINTED_B, our_b, reason_for_b),
    ]


def _threshold_lines(problem: mj.Problem) -> list[Line]:
    """Compare R0, the bifurcation in beta and the sensitivity indices, at figure 4.3's values."""
    # Scenario 0 has standard incidence, and scenario 1 mass action.
    both_incidences = problem.with_parameters(mass_action=[0, 1])
    bifurcation = converged(mj.bifurcation(both_incidences, "beta"))
    standard, mass_action = map(_direction, bifurcation.backward)
    printed = PrintedR0("eq 4.2.21 at figure 4.3", _printed_r0, values_of(problem))
    lines = [
        printed.compare_r0("R0 of figure 4.3", "0.526826", mj.reproduction_number(problem).r0),
        compare_claim("standard incidence", "backward", standard, standard == "backward"),
        compare_claim("mass action", "forward", mass_action, mass_action == "forward"),
        *_coefficient_lines(
            printed.values,
            threshold=float(bifurcation.threshold[0]),
            our_a=float(bifurcation.a[0]),
            our_b=float(bifurcation.b[0]),
        ),
        unpublished("critical R0", bifurcation.critical_r0[0]),
    ]
    indices = mj.sensitivity(problem)
    for name, published in _INDICES.items():
        note = _INDEX_NOTES.get(name, "")
        lines.append(
            printed.compare_index(f"index of {name}", published, indices[name], name, note)
        )
    return lines


def _mean(values: ArrayLike) -> float:
    return float(np.mean(np.asarray(values)))


def _shadow_price_lines(problem: mj.Problem) -> list[Line]:
    """Compare two claims that one quantity is far lower than another: here, less than half.

    They are compared by their means over time. A state's shadow price is its costate.
    """
    solution = converged(mj.solve(problem))
    susceptible = _mean(solution.costates["S_h"])
    infectious = _mean(solution.costates["I_h"])
    spray = _mean(solution.marginal_benefit["spray"])
    nets = _mean(solution.marginal_benefit["nets"])
    return [
        compare_claim(
            "shadow price of S_h, I_h",
            published="S_h far lower",
            ours=f"{susceptible:.3g}, {infectious:.3g}",
            agrees=susceptible < infectious / 2,
            note=_ASSUMED_NOTE,
        ),
        compare_claim(
            "benefit of spray, nets",
            published="spray far lower",
            ours=f"{spray:.3g}, {nets:.3g}",
            agrees=spray < nets / 2,
            note=_ASSUMED_NOTE,
        ),
    ]


def _strategy_lines(problem: mj.Problem) -> list[Line]:
    """Rank each pair of controls, and all three, by cost for each unit of effect."""
    pairs = itertools.combinations(problem.control_names, 2)
    comparison = converged(mj.compare(problem, [*pairs, problem.control_names]))
    table = mj.cost_effectiveness(comparison).iloc[1:]  # The first row is for no control.
    lines = [
        unpublished(f"{row.strategy}", f"averts {row.effect:.1f} for {row.cost:,.0f}")
        for row in table.itertuples()
    ]
    best = table["strategy"].iloc[int(np.argmin(table["acer"]))]  # The average cost per effect.
    published = "treatment+spray"
    lines.append(
        compare_claim("most cost-effective", published, best, best == published, note=_ASSUMED_NOTE)
    )
    return lines


def _vaccine_bifurcation_lines(problem: mj.Problem) -> list[Line]:
    """Compare the direction of the vaccine model's bifurcation, under each form of incidence."""
    # The scenarios are standard incidence, mass action, and mass action at other values.
    changes = {}
    for name, other_value in _BACKWARD_VALUES.items():
        usual_value = problem.parameters[name]
        changes[name] = [usual_value, usual_value, other_value]
    # Under mass action phi is a thousand times smaller, as in the preset okosun-mass-action.
    scenarios = problem.with_parameters(
        mass_action=[0, 1, 1], phi=[0.502, 0.000502, 0.000502], **changes
    )
    # The control `vaccination` is held at this constant level.
    bifurcation = converged(mj.bifurcation(scenarios, "beta", {"vaccination": 0.5}))
    standard, mass_action, at_other_values = map(_direction, bifurcation.backward)

    critical_r0 = bifurcation.critical_r0[2]
    listed = ", ".join(f"{name} {value:g}" for name, value in _BACKWARD_VALUES.items())
    reason = Reason(
        f"It turns on values that we assume: with {listed} it is backward, down to an R0 of "
        f"{critical_r0:.4f}.",
        holds=at_other_values == "backward" and bool(critical_r0 < 1),
    )
    return [
        compare_claim(
            "vaccine, standard incidence",
            published="several endemic states",
            ours=standard,
            agrees=standard == "backward",
            note=_REBUILT_NOTE,
        ),
        compare_claim(
            "vaccine, mass action",
            published="backward",
            ours=mass_action,
            agrees=mass_action == "backward",
            reason=reason,
            note=_REBUILT_NOTE,
        ),
    ]


def _vaccine_strategy_line(problem: mj.Problem) -> Line:
    """Compare which of the vaccine model's strategies has the least cost."""
    comparison = converged(mj.compare(problem))
    costs = comparison["objective"].isel(scenario=0)
    best = str(costs.idxmin().item())
    published = "vaccination+treatment"
    return compare_claim(
        "vaccine: least cost", published, best, best == published, note=_REBUILT_NOTE
    )
