"""The whole model, as the functions of a `Problem`. Each month's interval starts with a jump.

A control is a product's coverage in that month: of a round, or of the children who reach the age of
vaccination.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from malariajax.control.problem.named import Amount, Named, Scalar, once
from malariajax.programmes.interventions import nets, smc, spray, vaccine
from malariajax.programmes.model import equilibrium, mosquitoes, outcomes, people
from malariajax.programmes.model.ages import Cells, Classes, Column, classes_of
from malariajax.programmes.model.structure import Structure


class _Moment(NamedTuple):
    """What the dynamics, the cost and the outputs all need."""

    classes: Classes
    bites: Cells
    """ε."""
    force: Cells
    """λ."""
    risks: people.Risks
    burden: dict[str, Column]


@dataclass(frozen=True)
class Equations:
    """The functions of one structure."""

    structure: Structure

    def initial_state(self, p: Named) -> dict[str, Amount]:
        """The equilibrium at `eir`."""
        return equilibrium.steady_state(self.structure, p)

    def dynamics(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """Every derivative. The records of rounds change only in jumps."""
        now, temperature = self._moment(x, p), p.temperature(t) + p.warming
        classes, stages = now.classes, self.structure.stages
        net = nets.barrier(x.nets, x.insecticide, p)
        cycle = mosquitoes.cycle(net, spray.barrier(x), temperature, p)
        attempts = cycle.biting / classes.mean_exposure
        biting = (mosquitoes.mix(p) * attempts * cycle.bites * x.Iv).sum()
        infectious = (classes.exposure * people.infectiousness(x, now.risks.detected, p)).sum()
        force, days = x.force_delayed[-1], mosquitoes.development_time(temperature, p)
        surviving = jnp.exp(-cycle.death * days / stages)[None]
        habitat = mosquitoes.habitat(t, equilibrium.yearly_mean(p.rain), p)
        if self.structure.steady_larvae:
            emerging, larvae = mosquitoes.emergence(x.M, x.K0 * habitat, p), {}
        else:
            emerging, larvae = x.Pu / (2 * p.dP), mosquitoes.larval_slopes(x, x.K0 * habitat, p)
        return {
            **dict.fromkeys(x, 0.0),
            **people.slopes(classes, x, now.bites, now.force, now.risks.clinical, p),
            **nets.slopes(x, p),
            **larvae,
            "M": emerging - cycle.death * x.M,
            "Sv": emerging - (force + cycle.death) * x.Sv,
            "Iv": x.incubating[-1] - cycle.death * x.Iv,
            "bites_delayed": mosquitoes.delay(x.bites_delayed, biting, p.tauE),
            "force_delayed": mosquitoes.delay(
                x.force_delayed, attempts * cycle.survives * infectious, p.tauG
            ),
            "incubating": mosquitoes.delay(x.incubating, force * x.Sv, days, surviving),
            "day": 1.0,
        }

    def running_cost(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        """DALYs a day, unless the aim is another."""
        return self._moment(x, p).burden[self.structure.aim].sum()

    def outputs(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """The burden by age band, the prevalence and the EIR."""
        now, structure = self._moment(x, p), self.structure
        return {
            **{name: outcomes.in_bands(structure, rates) for name, rates in now.burden.items()},
            "prevalence_days": outcomes.prevalence(structure, now.classes, x, now.risks.detected),
            "bites": x.bites_delayed[-1],
        }

    def jump(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """This month's rounds."""
        structure = self.structure
        of = lambda intervention: {product: u[product] for product in structure.of(intervention)}
        after = {"day": 0.0} | nets.after_campaigns(x, of("nets"))
        after |= spray.next_month(x, of("spray"), p) if of("spray") else {}
        after |= smc.next_month(structure, x, u.smc, p) if of("smc") else {}
        return after | (vaccine.next_month(structure, x, of("vaccine"), p) if of("vaccine") else {})

    def jump_cost(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        """Their spend, in DALYs."""
        return self.jump_outputs(t, x, u, p)["spend"] / p.daly_value

    def jump_outputs(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """Their spend; and where outcomes are by age band, each product's quantity and cost."""
        structure, classes = self.structure, self._classes(p)
        bought = [outcomes.commodity(structure, classes, n, u[n], p) for n in structure.products]
        quantities, prices = (jnp.stack(each) for each in zip(*bought, strict=True))
        by_product: dict[str, Amount] = {"quantity": quantities, "cost": quantities * prices}
        return {"spend": jnp.sum(by_product["cost"])} | (by_product if structure.bands[1:] else {})

    def _classes(self, p: Named) -> Classes:
        return once(p, "classes", p.eta, lambda: classes_of(self.structure, p))

    def _moment(self, x: Named, p: Named) -> _Moment:
        def found() -> _Moment:
            classes = self._classes(p)
            bites = x.bites_delayed[-1] * classes.exposure
            unprotected = 1 - smc.protection(self.structure, x, p)
            unprotected *= 1 - x.vaccine_effect[:, None] if "vaccine_effect" in x else 1
            force = bites * people.chance_of_infection(classes.ages, x.IB, p) * unprotected
            risks = people.risks(classes.ages, x.IC, x.ID, x.IV, p)
            burden = outcomes.burden(self.structure, classes, force * (x.S + x.A + x.U), risks, p)
            return _Moment(classes, bites, force, risks, burden)

        return once(p, "moment", x.S, found)
