"""The backward half of the second-order sweep: the costates, and a feedback policy.

The discrete adjoint and a quadratic model of the cost to go are carried back together. On each
interval's first edge the controls are chosen to minimise the model, which leaves a quadratic in
the states alone (Jacobson and Mayne 1970, "Differential Dynamic Programming").

The gradient is exact for the discretised problem, so the sweep stops at the true optimum, although
the second derivatives of `cost_to_go` are approximate.

The *cost to go* is all later cost, if later controls follow the policy. Its model, a `Quadratic`,
has a `hessian` and a `gradient_shift`: its gradient less the adjoint, which is the gradient with
the later controls held as they are. Both are in the states on an edge, and in the states and then
the controls within an interval.

The controls are constant within each *interval*, whose ends are its *edges*. A *jump* is an instant
change of the states at an interval's start. The *tape* is the forward pass's record of its steps,
for the backward pass to read.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row, unset, with_row
from malariajax.control.integrate import adjoint, peaks
from malariajax.control.integrate.adjoint import Adjoint, Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Step, Tape, rewind
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods import box, cost_to_go
from malariajax.control.optimise.methods.cost_to_go import Quadratic, matmul, symmetric
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

# The damping is at least the smallest normal float to this power. That keeps a pivot above 0 where
# a control has neither gradient nor curvature, and keeps the pivot's inverse clear of overflow.
_LEAST_DAMPING_POWER = 0.9


class Policy(NamedTuple):
    """The next schedule: `controls + change + gains (new states - states)`."""

    change: Schedule
    gains: Float[Array, "intervals controls states"]
    saving: Scalar
    """What `change` saves, to first order."""

    @classmethod
    def no_change(cls, path: Path) -> "Policy":
        """Return the policy that leaves the schedule of `path` as it is."""
        gains_shape = (*path.controls.shape, path.states.shape[1])
        return cls(
            change=jnp.zeros_like(path.controls),
            gains=jnp.zeros(gains_shape, path.controls.dtype),
            saving=jnp.zeros_like(path.objective),
        )


class _WithinInterval(NamedTuple):
    """What is carried back over the steps of one interval."""

    adjoint: Adjoint
    """The `costate`, and the `gradient` in the interval's controls, of all later cost."""
    to_go: Quadratic
    x: States
    """The states at the time that has been reached."""


class _OnEdge(NamedTuple):
    """What is carried back from one interval to the one before."""

    costate: States
    to_go: Quadratic
    sensitivities: Sensitivities
    policy: Policy
    tape: Tape


def backward_sweep(
    scenario: Scenario, path: Path, tape: Tape, damping: Scalar
) -> tuple[Sensitivities, Policy]:
    """Return the gradient and costates along `path`, and the policy that minimises its model.

    Each control's curvature is raised by `damping` times its absolute gradient over its *reach*:
    the width of its bounds, or a stand-in if one is absent or very far.
    """
    system = scenario.system
    reach = optimality.reach(scenario, path.controls)
    damping_per_gradient = damping / jnp.where(reach > 0, reach, 1)
    # A constraint's penalty ties the controls together too tightly for the approximate minimiser.
    minimise = box.minimise_exactly if system.constrained else box.minimise
    # `entry_by_entry` marks a function for the compiler to write out its small matrices.
    choose_controls = system.entry_by_entry(functools.partial(_choose_controls, minimise))

    def sweep_interval(done: Count, later: _OnEdge) -> _OnEdge:
        """Go back over one more interval, and choose its row of the policy."""
        index = scenario.intervals - 1 - done
        tape, at_start = _back_over_interval(scenario, path, index, later)
        u = row(path.controls, index)
        to_go, choice = choose_controls(
            at_start.to_go,
            at_start.adjoint.gradient,
            row(scenario.lower, index) - u,
            row(scenario.upper, index) - u,
            row(damping_per_gradient, index),
        )
        policy = Policy(
            change=with_row(later.policy.change, index, choice.change),
            gains=with_row(later.policy.gains, index, choice.gains),
            saving=later.policy.saving + choice.saving,
        )
        return _OnEdge(
            costate=at_start.adjoint.costate,
            to_go=to_go,
            sensitivities=later.sensitivities.write(index, at_start.adjoint),
            policy=policy,
            tape=tape,
        )

    final_costate = adjoint.final_costate(scenario, path)
    final_hessian = jax.hessian(system.terminal_cost)(path.states[-1], scenario.parameters)
    # Every row of the policy is written before it is read, so only the saving needs a value.
    unwritten_policy = unset(Policy.no_change(path))._replace(saving=jnp.zeros_like(damping))
    at_horizon = _OnEdge(
        costate=final_costate,
        to_go=Quadratic(jnp.zeros_like(final_costate), final_hessian),
        sensitivities=Sensitivities.unset(path),
        policy=unwritten_policy,
        tape=tape,
    )
    swept = lax.fori_loop(jnp.int32(0), jnp.int32(scenario.intervals), sweep_interval, at_horizon)
    # Each interval wrote the costate on its first edge, so `ending_in` adds that on the last.
    return swept.sensitivities.ending_in(final_costate), swept.policy


def _back_over_interval(
    scenario: Scenario, path: Path, index: Count, at_end: _OnEdge
) -> tuple[Tape, _WithinInterval]:
    """Carry the adjoint and the quadratic from an interval's end to its start, before any jump.

    The tape is returned too, since steps that did not fit on it are integrated again into its
    spare room.
    """
    system = scenario.system
    now = scenario.during(index)  # Tells the equations which interval they are in.
    interval, x, u = adjoint.interval_of(scenario, path, index)
    before_step = system.entry_by_entry(functools.partial(cost_to_go.before_step, now))
    with_controls = system.entry_by_entry(functools.partial(cost_to_go.with_controls, len(u)))

    def step_back(number: Count, step: Step, after: _WithinInterval) -> _WithinInterval:
        """Return the adjoint, the quadratic and the states at a step's start, from its end's.

        The adjoint goes back exactly, and the quadratic by the equations frozen at mid-step.
        """
        before = adjoint.pull_back(now, step, u, after.adjoint)
        midpoint_x = (step.x + after.x) / 2
        midpoint_costate = (before.costate + after.adjoint.costate) / 2
        to_go = before_step(step._replace(x=midpoint_x), u, midpoint_costate, after.to_go)
        if path.peaks is not None:  # There are constraints.
            # Under a binding limit the shift can cancel nearly all of the gradient, so the frozen
            # equations are too rough for it. It goes back through the Runge-Kutta step itself.
            shift = cost_to_go.exact_shift_before_step(now, step, u, after.to_go.gradient_shift)
            to_go = to_go._replace(gradient_shift=shift)
            # The augmented Lagrangian charges each limited quantity at a few moments and peaks. If
            # a charge with a derivative falls in this step, `if_penalised` adds its gradient to the
            # adjoint and its Hessian to the quadratic. Otherwise it leaves both alone.
            penalty = adjoint.penalty_of(now, path, interval, number, step)
            add_penalty = functools.partial(cost_to_go.with_penalty, penalty, step.x, u)
            before, to_go = peaks.if_penalised(
                now, interval, number, path.peaks, add_penalty, (before, to_go)
            )
        return _WithinInterval(before, to_go, step.x)

    last = _WithinInterval(
        adjoint=Adjoint(costate=at_end.costate, gradient=jnp.zeros_like(u)),
        to_go=with_controls(at_end.to_go),
        x=row(path.states, index + 1),
    )
    # `rewind` applies `step_back` to each of the interval's steps, last first.
    tape, first = rewind(now, at_end.tape, interval, x, u, step_back, last)
    if not system.jumps:
        return tape, first

    jump = functools.partial(now.jump, interval)
    to_go = cost_to_go.before_jump(jump, x, u, first.adjoint.costate, first.to_go)
    before = adjoint.through(jump, x, u, first.adjoint)
    return tape, _WithinInterval(before, to_go, x)


def _choose_controls(
    minimise: Callable[[box.BoxQP, Controls], box.Minimum],
    to_go: Quadratic,
    gradient: Controls,
    least_change: Controls,
    greatest_change: Controls,
    damping_per_gradient: Controls,
) -> tuple[Quadratic, Policy]:
    """Minimise the quadratic in `(x, u)` over one interval's controls.

    Returns the quadratic in the states that is left once `du = change + gains dx` is put into it,
    and this interval's row of the policy. `gradient` is the adjoint's, in these controls, and
    `change` must lie from `least_change` to `greatest_change`.
    """
    n = len(to_go.gradient_shift) - len(gradient)  # The number of states.
    hessian = symmetric(to_go.hessian)
    coupling = hessian[n:, :n]
    gradient = gradient + to_go.gradient_shift[n:]
    qp = box.BoxQP(
        hessian=hessian[n:, n:],
        gradient=gradient,
        coupling=coupling,
        lower=least_change,
        upper=greatest_change,
    )
    # Damping in proportion to the gradient needs no units, and fades as the optimum nears.
    least_damping = jnp.finfo(gradient.dtype).tiny ** _LEAST_DAMPING_POWER
    damping = jnp.abs(gradient) * damping_per_gradient + least_damping
    change, gains, damped_hessian = minimise(qp, damping)

    # What is left of the model's gradient in the controls after `change`, as at an active bound.
    gradient_left = gradient + matmul(damped_hessian, change)
    shift = to_go.gradient_shift[:n] + matmul(gradient_left, gains) + matmul(change, coupling)
    schur_complement = symmetric(hessian[:n, :n] + matmul(coupling.T, gains))
    policy = Policy(change, gains, saving=-matmul(change, gradient))
    return Quadratic(shift, schur_complement), policy
