"""Trying a user's intervention on made-up states, for mistakes that would raise no error later.

The worst is one that is billed but does nothing, as when a method's name is misspelt.

An intervention acts by three methods, each of which returns a dictionary by name. `deliver` gives
the states after a month's *round* of its products, at their coverages; `dynamics` gives what it
adds to the states' derivatives; and `effects` gives how it protects, as the fields of `Effects`.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from malariajax.climate.harmonics import Harmonics
from malariajax.control.problem.named import Amount, Named
from malariajax.control.system.tracing import dependants, variables
from malariajax.errors import InputError, require_known
from malariajax.programmes.catalogue import Catalogue
from malariajax.programmes.interventions.base import Intervention
from malariajax.programmes.model import equilibrium
from malariajax.programmes.model.rounds import Effects, ModelView
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import YEAR
from malariajax.programmes.values import USUAL_TEMPERATURE

# Stands for each of the model's own states. Any value would do that is neither 0 nor 1.
_SOME_STATE = 0.3


def catalogue_with(own_interventions: Any) -> Catalogue:
    """The catalogue with a user's interventions, once each has passed its trial."""
    catalogue = Catalogue.of(own_interventions)
    if not catalogue.own:
        return catalogue
    structure = Structure(products=tuple(catalogue.by_product), catalogue=catalogue)
    numbers = {name: np.float64(each.value) for name, each in catalogue.parameters.items()}
    signals = {"temperature": Harmonics(USUAL_TEMPERATURE, period=YEAR)}
    parameters = numbers | signals | {"rain": Harmonics(1.0, period=YEAR)}

    x = _states_of_built_ins(parameters)
    for intervention in catalogue.own:
        for name, value in _own_states(structure, intervention).items():
            if name in x or name in parameters or name in catalogue.by_product:
                raise InputError(f"{intervention.name} has a state {name!r}; that name is taken.")
            x[name] = np.asarray(value, float)
    for intervention in catalogue.own:
        trial = _Trial(structure, intervention, x, parameters)
        with jax.ensure_compile_time_eval():  # Its values are needed even under the caller's jit.
            trial.require_nothing_without_rounds()
            trial.require_costs()
        trial.require_every_product_to_act()
    return catalogue


def _states_of_built_ins(parameters: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A made-up value, of the right shape, for each state of the built-in model."""
    structure = Structure(steady_larvae=False)  # The larvae are then states too.
    shapes = jax.eval_shape(
        lambda: equilibrium.steady_state(structure, Named("parameter", parameters))
    )
    return {name: np.full(each.shape, _SOME_STATE) for name, each in shapes.items()}


def _own_states(structure: Structure, intervention: Intervention) -> Mapping[str, Amount]:
    with jax.ensure_compile_time_eval():
        states = intervention.initial_state(ModelView(structure, intervention))
    return _by_name(intervention, "initial_state", states)


def _by_name(intervention: Intervention, method: str, returned: Any) -> Mapping[str, Any]:
    """What an intervention's `method` has `returned`. Raises unless that is a dictionary."""
    if not isinstance(returned, Mapping):
        raise InputError(
            f"{method} of {intervention.name} must return a dictionary by name, not "
            f"{type(returned).__name__}."
        )
    return returned


class _Trial:
    """The checks of one intervention, from states at which it has had no round."""

    def __init__(
        self,
        structure: Structure,
        intervention: Intervention,
        x: dict[str, np.ndarray],
        parameters: Mapping[str, Any],
    ):
        self.intervention = intervention
        self.model = ModelView(structure, intervention)
        self.x = x
        self.parameters = parameters
        self.own_states = set(_own_states(structure, intervention))
        self.no_rounds = dict.fromkeys(intervention.products, np.zeros(()))

    def require_nothing_without_rounds(self) -> None:
        """Raise if it changes the model though it is never delivered.

        A site's fitted history is run without it, and so would not agree with the model.
        """
        x = jax.tree.map(jnp.asarray, self.x)
        delivered, rates, effects = self._calls(x, self.no_rounds)
        for name in {*delivered, *rates} - self.own_states:
            is_kept = np.allclose(delivered.get(name, x[name]), x[name])
            if not (is_kept and np.allclose(rates.get(name, 0), 0)):
                raise InputError(
                    f"{self.intervention.name} changes {name} even with a coverage of 0."
                )
        # An effect can also set in with the first month's update.
        _, _, later_effects = self._calls(x | delivered, self.no_rounds)
        for name, value in (*effects.items(), *later_effects.items()):
            neutral = getattr(Effects(), name)
            if not np.allclose(value, neutral):
                raise InputError(
                    f"Before any round, the effect {name!r} of {self.intervention.name} must be "
                    f"{np.asarray(neutral).tolist()}, which changes nothing, and not "
                    f"{np.squeeze(value).tolist()}."
                )

    def require_costs(self) -> None:
        """Raise unless a round has a finite cost, and a month without one has none."""
        p = Named("parameter", self.parameters)
        highest = self.intervention.rules["high"]  # The greatest coverage that a plan may use.
        for product in self.intervention.products:
            price = self.intervention.price(product, p)
            unused = self.intervention.quantity(self.model, product, jnp.asarray(0.0), p)
            used = self.intervention.quantity(self.model, product, jnp.asarray(highest), p)
            if np.ndim(price * used) or not 0 <= price * used < np.inf:
                raise InputError(
                    f"A round of {product} must have one finite cost from 0 up, not {price * used}."
                )
            if unused != 0:
                raise InputError(f"The quantity of {product} must be 0 at a coverage of 0.")

    def require_every_product_to_act(self) -> None:
        """Raise unless each product's coverage leads, by any route, to a change in the model.

        Nothing is computed. The three methods are traced, and the jaxpr shows what depends on what.
        """
        traced = jax.make_jaxpr(self._calls, return_shape=True)
        closed, returned = traced(self.x, self.no_rounds)
        # The jaxpr's own variables, arranged by name like the arguments and results of `_calls`.
        x, coverage = jax.tree.structure((self.x, self.no_rounds)).unflatten(closed.jaxpr.invars)
        delivered, rates, effects = jax.tree.structure(returned).unflatten(closed.jaxpr.outvars)

        def reached_from(sources: list[Any]) -> tuple[set[str], bool]:
            """The states that depend on these variables, and whether any effect does."""
            reached = dependants(closed.jaxpr, sources)
            changes = (*delivered.items(), *rates.items())
            # `variables` leaves out results that are constants.
            states = {name for name, atom in changes if reached.intersection(variables([atom]))}
            return states, bool(reached.intersection(variables(jax.tree.leaves(effects))))

        for product in self.intervention.products:
            # Follow the coverage from state to state. No route is longer than there are states.
            states: set[str] = set()
            has_effect = False
            for _ in range(len(self.own_states) + 1):
                states, has_effect = reached_from([coverage[product], *(x[n] for n in states)])
            # It does nothing if it reaches no effect, and no state but the intervention's own.
            if not has_effect and states <= self.own_states:
                raise InputError(
                    f"{product} would be paid for but do nothing. In {self.intervention.name}, "
                    "deliver must put its coverage into a state, and effects must read that state."
                )

    def _calls(
        self, states: Mapping[str, Any], coverage: Mapping[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """What `deliver`, `dynamics` and `effects` return, with the names and shapes checked."""
        own = self.intervention
        x = Named("state", states)
        p = Named("parameter", self.parameters)
        in_order = {product: jnp.asarray(coverage[product]) for product in own.products}
        delivered = _by_name(own, "deliver", own.deliver(self.model, x, in_order, p))
        rates = _by_name(own, "dynamics", own.dynamics(self.model, x, p))
        for name in (*delivered, *rates):
            require_known(f"state changed by {own.name}", name, states)
        effects = _by_name(own, "effects", own.effects(self.model, x, p))
        for name, value in effects.items():
            self._check_effect(name, value)
        return dict(delivered), dict(rates), dict(effects)

    def _check_effect(self, name: str, value: Any) -> None:
        """Raise unless it is a known effect of the right shape. `infections` may be by age."""
        require_known(f"effect of {self.intervention.name}", name, Effects._fields)
        shapes = [np.shape(getattr(Effects(), name))]
        if name == "infections":
            shapes.append((len(self.model.age_edges), 1))
        if jnp.asarray(value).shape not in shapes:
            raise InputError(
                f"The effect {name!r} of {self.intervention.name} must have the shape "
                f"{' or '.join(map(str, shapes))}, not {jnp.asarray(value).shape}."
            )
