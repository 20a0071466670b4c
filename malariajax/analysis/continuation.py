"""Following a branch of endemic states through its folds, by pseudo-arclength continuation.

From each node, a predictor steps along the tangent. Newton's method then corrects that trial point
back onto the branch, at right angles to the tangent. Lengths are relative to each state's own size,
so the branch leaves the disease-free state as a straight line, and units do not matter.

Steps shorten near two kinds of *event*, so that each is located closely: a fold, where the
continuation parameter λ turns back, and a crossing of λ = 0, where the scenario is as stated.

A *node* is an accepted point of the branch: the states, followed by λ. λ, or `log_ratio`, is the
log of the factor by which one number of the model is scaled. `model` holds the equations and
`setting` the numbers. The `Route` says which number is scaled, the λ to `start` at, the
disease-free state there, and the limits `low` and `high` of λ. The *residual* is 0 at an
equilibrium or, under seasons, at the start of a periodic orbit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from malariajax.analysis.branch import Branch, Point, Route, residual_and_jacobian
from malariajax.analysis.steady_states import newton_tolerance
from malariajax.analysis.transmission import Setting, Transmission, Vector

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Mask = Bool[np.ndarray, " states"]

# The values of this file's constants are empirical. First, the limits on the work.
_MOST_NODES = 300
_MOST_ITERATIONS = 4000
_MOST_CORRECTIONS = 7
# The first node cannot be tried again with a shorter step, so it gets more corrections.
_MOST_FIRST_CORRECTIONS = 30
# A relative correction above this means that the predictor went too far.
_LARGEST_CORRECTION = 0.25

# A step's length is the largest change that it makes in the log of a state, or in λ.
_LONGEST_STEP = 0.2
_LONGEST_STRAIGHT_STEP = 2.0
_STEP_GROWTH = 4
_STEP_DECAY = 3
# If no entry of the tangent changes by this much in a step, the branch counts as straight.
_STRAIGHT_TURN = 2e-3
# If one changes by more than this, the step may have left the branch, and is tried again.
_SHARPEST_TURN = 0.3
# A step that passed an event is tried again with this share of the distance to the event.
_SHORT_OF_AN_EVENT = 0.98
# A change of sign counts as an event only if the change exceeds this many rounding errors.
_ROUNDING_ERRORS = 1e3

# These three are powers of the machine epsilon, so that they suit float32 as well. They give the
# step with which an event is crossed, the step at which the branch is given up, and the least scale
# of a state as a share of the largest of its kind.
_FINE_STEP_POWER = 0.35
_HOPELESS_STEP_POWER = 0.7
_LEAST_SCALE_POWER = 0.6

# The first point is estimated this far below the start in λ, with this many inverse iterations.
_BELOW_THE_START = 1e-3
_INVERSE_ITERATIONS = 4


class _State(NamedTuple):
    """The state of the continuation, between two Newton corrections."""

    branch: Branch
    nodes: Int[Array, ""]
    """How many nodes the branch has so far."""
    point: Point
    """The latest node."""
    tangent: Point
    """The tangent there, relative to each entry's scale, and with a largest entry of ±1."""
    length: Scalar
    """The length of the step that is being tried."""
    trial: Point
    """The candidate for the next node."""
    corrections: Int[Array, ""]
    """How many corrections the trial has had."""
    iterations: Int[Array, ""]
    """How many corrections there have been in all. It is set to the limit to give up."""


class _Correction(NamedTuple):
    """A trial point after one Newton correction."""

    point: Point
    tangent: Point
    size: Scalar
    """The largest relative change that the correction made."""


class _Verdict(NamedTuple):
    """What to do with a corrected trial. If neither flag is set, it is corrected again."""

    accepted: Flag
    rejected: Flag
    length: Scalar
    """The length of the step to try next, or to go on trying."""


class _Events(NamedTuple):
    """Where a step stands to the two events: first a fold, then a crossing of λ = 0."""

    passed: Bool[Array, " 2"]
    distance: Float[Array, " 2"]
    """The distance from the step's start to each event, estimated along a straight line."""


def follow_branch(model: Transmission, setting: Setting, route: Route) -> Branch:
    """One scenario's branch, from the route's start until λ leaves the route's limits.

    The result has the states and λ at each node, padded with NaN. It is not `complete` if the
    continuation gave up, or ran out of room, before it reached a limit.
    """
    size = model.system.states.size
    is_infected = np.isin(np.arange(size), model.indices_of(model.roles.infected))
    tolerance = _corrector_tolerance(model, setting.start.dtype)

    # The predictor and the corrector share one flat loop, in which each pass is one correction.
    def iterate(state: _State) -> _State:
        residual, jacobian = residual_and_jacobian(model, setting, route, state.trial)
        correction = _correct(state, residual, jacobian, is_infected)
        verdict = _judge(state, correction, tolerance)
        return _advance(state, correction, verdict, route, is_infected)

    def is_unfinished(state: _State) -> Flag:
        has_room = state.nodes < _MOST_NODES
        return ~state.branch.complete & has_room & (state.iterations < _MOST_ITERATIONS)

    start = jnp.append(_slightly_infected(model, setting, route), route.start)
    first = _first_state(start, is_infected)
    return lax.while_loop(is_unfinished, iterate, first).branch


def _epsilon(values: Array) -> float:
    """The machine epsilon of the type of `values`."""
    return float(jnp.finfo(values.dtype).eps)


def _corrector_tolerance(model: Transmission, dtype: np.dtype) -> float:
    """The relative size of a correction after which a trial counts as on the branch.

    It is an empirical multiple of the tolerance for a single steady state, but no less than the
    precision can meet.
    """
    tolerance = 10 * newton_tolerance(model)
    if model.seasonal:  # That of a single orbit is far looser than that of an equilibrium.
        tolerance *= 0.01
    return max(tolerance, float(jnp.finfo(dtype).eps) ** 0.5)


def _slightly_infected(model: Transmission, setting: Setting, route: Route) -> Vector:
    """A guess of the branch's first state: the disease-free one, with a little infection added."""
    infected = model.indices_of(model.roles.infected)
    x = route.disease_free
    just_below = jnp.append(x, route.start - _BELOW_THE_START)
    residual, jacobian = residual_and_jacobian(model, setting, route, just_below)
    inverse = jnp.linalg.inv(-jacobian[np.ix_(infected, infected)])

    # Just below the threshold, the Jacobian is nearly singular. So inverse iteration finds the
    # proportions of the infected states in which the disease is about to persist.
    power = jnp.linalg.matrix_power(inverse / jnp.abs(inverse).max(), _INVERSE_ITERATIONS)
    proportions = jnp.abs(power.sum(axis=1))
    # Seed a tiny share of the smallest population, such as the people or the mosquitoes.
    populations = [x[model.indices_of(members)].sum() for members, _ in model.roles.populations]
    number_infected = jnp.finfo(x.dtype).eps ** 0.5 * jnp.stack(populations).min()
    seeded = number_infected * proportions / proportions.sum()

    # If infections are imported from outside, one Newton step gives the number that they sustain.
    imported = inverse @ residual[infected]
    return x.at[infected].set(jnp.where(setting.keeps_imports > 0, imported, seeded))


def _first_state(start: Point, is_infected: Mask) -> _State:
    """The state before the first node, in which `start` is the trial that is being corrected."""
    dtype = start.dtype
    empty = Branch(
        states=jnp.full((_MOST_NODES, len(is_infected)), jnp.nan, dtype),
        log_ratio=jnp.full(_MOST_NODES, jnp.nan, dtype),
        complete=jnp.array(False),
    )
    # The branch sets out with all infected states growing in proportion, and all else constant.
    towards_infection = jnp.append(is_infected, False).astype(dtype)
    return _State(
        branch=empty,
        nodes=jnp.int32(0),
        point=start,
        tangent=towards_infection,
        length=jnp.asarray(_LONGEST_STEP, dtype),
        trial=start,
        corrections=jnp.int32(0),
        iterations=jnp.int32(0),
    )


def _scale_of(point: Point, is_infected: Mask) -> Point:
    """The unit in which each entry's changes are measured: a state's own size, and 1 for λ.

    A state near 0 gets a small share of the largest of its kind, infected or not.
    """
    sizes = jnp.abs(point[:-1])
    largest_infected = jnp.where(is_infected, sizes, 0).max()
    largest_other = jnp.where(~is_infected, sizes, 0).max()
    largest = jnp.where(is_infected, largest_infected, largest_other)
    least_share = _epsilon(point) ** _LEAST_SCALE_POWER
    return jnp.append(sizes + least_share * largest, 1)


def _predict(point: Point, tangent: Point, length: Scalar, is_infected: Mask) -> Point:
    """The point at `length` along the tangent. States move geometrically, and λ linearly."""
    change = _scale_of(point, is_infected) * jnp.expm1(length * tangent)
    change = change.at[-1].set(length * tangent[-1])
    return point + change


def _correct(
    state: _State, residual: Vector, jacobian: Float[Array, "states states+1"], is_infected: Mask
) -> _Correction:
    """One Newton correction of the trial, given the residual and the Jacobian J there.

    With t the last node's tangent, the correction d solves J d = -residual and t·d = 0. The new
    tangent s solves J s = 0 and t·s = 1, which keeps its direction. Both share one matrix.
    """
    scale = _scale_of(state.trial, is_infected)
    scaled_jacobian = jacobian * scale[None]
    # Each equation is divided by its largest coefficient, so that its units do not matter.
    row_sizes = jnp.abs(scaled_jacobian).max(axis=1)
    bordered = jnp.vstack([scaled_jacobian / row_sizes[:, None], state.tangent])

    for_correction = jnp.append(-residual / row_sizes, 0)
    for_tangent = jnp.zeros_like(scale).at[-1].set(1)
    right_sides = jnp.stack([for_correction, for_tangent], axis=1)
    change, tangent = jnp.linalg.solve(bordered, right_sides).T
    return _Correction(
        point=state.trial + scale * change,
        tangent=tangent / jnp.abs(tangent).max(),
        size=jnp.abs(change).max(),
    )


def _judge(state: _State, correction: _Correction, tolerance: float) -> _Verdict:
    """Whether to accept the corrected trial as a node or to reject it, and the next step's length.

    A trial is rejected if the corrector fails, if the step passes an event without locating it
    closely, or if the tangent turns too sharply. The first node is never rejected.
    """
    follows_a_node = state.nodes > 0
    converged = correction.size <= tolerance
    diverges = ~(correction.size < _LARGEST_CORRECTION)  # NaN counts too.
    is_slow = state.corrections >= _MOST_CORRECTIONS
    failed = ~converged & follows_a_node & (is_slow | diverges)

    # An event counts as located if the step that passes it is at most twice this long.
    fine_step = _epsilon(state.length) ** _FINE_STEP_POWER
    events = _locate_events(state, correction)
    overshot = converged & events.passed.any() & (state.length > 2 * fine_step)
    turn = jnp.abs(correction.tangent - state.tangent).max()
    turned = converged & follows_a_node & (turn > _SHARPEST_TURN) & (state.length > fine_step)
    accepted = converged & ~overshot & ~turned

    to_first_event = jnp.where(events.passed, events.distance, jnp.inf).min()
    short_of_event = jnp.maximum(_SHORT_OF_AN_EVENT * to_first_event, fine_step)
    longer = _length_after_a_node(state, events, turn, fine_step)
    length = jnp.select(
        [accepted, overshot, failed | turned],
        [longer, short_of_event, state.length / _STEP_DECAY],
        default=state.length,
    )
    return _Verdict(accepted=accepted, rejected=overshot | turned | failed, length=length)


def _locate_events(state: _State, correction: _Correction) -> _Events:
    """Where the fold and the crossing of λ = 0 lie, seen from the step to the corrected trial."""
    # At a fold the tangent's entry for λ changes sign, and at a crossing λ itself does.
    before = jnp.stack([state.tangent[-1], state.point[-1]])
    after = jnp.stack([correction.tangent[-1], correction.point[-1]])
    changes_sign = before * after < 0
    exceeds_rounding = jnp.abs(before - after) > _ROUNDING_ERRORS * _epsilon(before)
    return _Events(
        passed=changes_sign & exceeds_rounding & (state.nodes > 0),
        distance=state.length * before / (before - after),
    )


def _length_after_a_node(state: _State, events: _Events, turn: Scalar, fine_step: float) -> Scalar:
    """The length of the step after an accepted one, over which the tangent changed by `turn`.

    It grows up to a limit, but is at most twice the estimated distance to an event that lies ahead.
    """
    longest = jnp.where(turn < _STRAIGHT_TURN, _LONGEST_STRAIGHT_STEP, _LONGEST_STEP)
    length = jnp.minimum(_STEP_GROWTH * state.length, longest)

    lies_ahead = ~events.passed & (events.distance > state.length) & (state.nodes > 0)
    to_next_event = jnp.where(lies_ahead, events.distance - state.length, jnp.inf).min()
    return jnp.minimum(length, jnp.maximum(2 * to_next_event, fine_step))


def _advance(
    state: _State, correction: _Correction, verdict: _Verdict, route: Route, is_infected: Mask
) -> _State:
    """The next state: store an accepted node, and predict a new trial if this one is done with."""
    point = jnp.where(verdict.accepted, correction.point, state.point)
    tangent = jnp.where(verdict.accepted, correction.tangent, state.tangent)
    starts_again = verdict.accepted | verdict.rejected
    prediction = _predict(point, tangent, verdict.length, is_infected)

    step_has_collapsed = verdict.length < _epsilon(point) ** _HOPELESS_STEP_POWER
    may_yet_converge = (state.corrections < _MOST_FIRST_CORRECTIONS) & jnp.isfinite(correction.size)
    first_node_failed = (state.nodes == 0) & ~may_yet_converge
    gives_up = step_has_collapsed | first_node_failed

    return _State(
        branch=_with_node_if(verdict.accepted, state, correction.point, route),
        nodes=state.nodes + verdict.accepted,
        point=point,
        tangent=tangent,
        length=verdict.length,
        trial=jnp.where(starts_again, prediction, correction.point),
        corrections=jnp.where(starts_again, 0, state.corrections + 1),
        iterations=jnp.where(gives_up, _MOST_ITERATIONS, state.iterations + 1),
    )


def _with_node_if(accepted: Flag, state: _State, point: Point, route: Route) -> Branch:
    """The branch so far, with `point` as its next node if that was accepted."""
    slot = jnp.where(accepted, state.nodes, _MOST_NODES)  # A write beyond the end is dropped.
    log_ratio = point[-1]
    is_beyond_limits = (log_ratio > route.high) | (log_ratio < route.low)
    return Branch(
        states=state.branch.states.at[slot].set(point[:-1], mode="drop"),
        log_ratio=state.branch.log_ratio.at[slot].set(log_ratio, mode="drop"),
        complete=accepted & is_beyond_limits,
    )
