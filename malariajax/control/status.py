"""How a scenario ended. Free of JAX, so that stored results can be explained without it."""

import enum
import functools

import numpy as np
from numpy.typing import ArrayLike

FORMAT_VERSION = 1
"""The version of the format in which results are stored."""


class Status(enum.IntEnum):
    """The outcome of one scenario. The numbers are stored in results and never change."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    STALLED = 2
    CYCLING = 3
    INACCURATE = 4
    TOO_STIFF = 5
    NOT_FINITE = 6
    CROSSED_BOUNDS = 7
    OUT_OF_STEPS = 8
    NO_STEADY_STATE = 9
    BRANCH_LOST = 10
    NO_THRESHOLD = 11
    INFEASIBLE = 12
    CONSTRAINTS_UNMET = 13
    UNFINISHED = 14
    TOO_FEW_COUNTS = 15
    NO_MAXIMUM = 16
    OUT_OF_REACH = 17
    NO_SLOPE = 18
    CROSSES_A_JUMP = 19

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


class Remedy(enum.IntFlag):
    """What was tried beyond a first solve. The numbers are stored in results and never change."""

    LOWER_HAMILTONIAN = 1
    """A restart from levels at which the Hamiltonian is lower than at the solution."""
    NUDGE = 2
    """A restart from a perturbed schedule, in case the solution was a saddle point."""
    OTHER_STARTS = 4
    """Restarts from other initial schedules."""
    OTHER_METHOD = 8
    """A solve with `Direct` after `Sweep`, or the reverse."""
    SOFTENING = 16
    """Smoothing of kinks, such as that of `abs`, with continuation towards the true equations.

    Results store this name.
    """
    SEVERAL_OPTIMA = 32
    """This is a finding and not a remedy: the restarts converged to different optima."""


def remedies(flags: int) -> tuple[str, ...]:
    """A phrase for each remedy whose bit is set in `flags`."""
    return tuple(words for remedy, words in _REMEDIES.items() if flags & remedy)


def explain(codes: ArrayLike, tried: ArrayLike = 0) -> str | list[str]:
    """The message for one status, or a list of them for a batch, with what else was `tried`.

    `codes` are values of `Status`, and `tried` holds the bits of `Remedy`.
    """
    messages = [_message(int(code), int(flags)) for code, flags in np.broadcast(codes, tried)]
    return messages if np.ndim(codes) else messages[0]


@functools.cache
def _message(code: int, tried: int) -> str:
    """One scenario's message. It is cached, since a large batch has few distinct ones."""
    sentences = [Status(code).message]
    if tried:
        sentences.append(f"Also tried: {'; '.join(remedies(tried))}.")
    if tried & Remedy.SEVERAL_OPTIMA:
        sentences.append(SEVERAL_OPTIMA)
    return " ".join(sentences)


SEVERAL_OPTIMA = (
    "Starts ended at different optima, so a better one may exist; raise starts to look."
)
_REMEDIES = {
    Remedy.SOFTENING: "rounding off the kinks",
    Remedy.LOWER_HAMILTONIAN: "a start where the Hamiltonian is lower",
    Remedy.NUDGE: "a nudge off a possible saddle",
    Remedy.OTHER_STARTS: "other starts",
    Remedy.OTHER_METHOD: "the other method",
}

_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.OUT_OF_ITERATIONS: (
        "The optimality residual was still above tolerance at the last iteration. Raise "
        "max_iterations, continue from this solution as the guess, or try the other method."
    ),
    Status.STALLED: (
        "No step lowers the cost, yet the optimality residual is above tolerance. The model may "
        "not be smooth here, or the tolerance may be below rounding error. Smooth the model, "
        "loosen the tolerance, or try the other method or more starts."
    ),
    Status.CYCLING: (
        "The relaxed sweep is cycling and will not settle. Lower its relaxation, or use Sweep()."
    ),
    Status.INACCURATE: (
        "The integration error stayed above tolerance. Raise max_steps or integration_tolerance; "
        "if the model changes abruptly in time, give those times as the problem's breaks."
    ),
    Status.TOO_STIFF: (
        "The model's fastest rate needs more steps than allowed. Check the parameters for a wrong "
        "unit, or raise max_steps."
    ),
    Status.NOT_FINITE: (
        "The model gave NaN or infinity. Check this scenario's parameters, climate and initial "
        "state; if its states can blow up, give a guess that holds them down."
    ),
    Status.CROSSED_BOUNDS: (
        "A control's lower bound is above its upper bound, or is NaN, in some interval. "
        "Correct the bounds."
    ),
    Status.OUT_OF_STEPS: (
        "The integrator ran out of steps. If the model is stiff, use an implicit solver such as "
        "diffrax.Kvaerno5(); otherwise raise max_steps."
    ),
    Status.NO_STEADY_STATE: (
        "The model settles to no steady or periodic state. Check that each population has births "
        "and deaths that balance, and that no parameter is NaN or in a wrong unit."
    ),
    Status.BRANCH_LOST: (
        "The branch of endemic states could not be followed to its end, so some may be missing. "
        "The model may have none, as when nothing replaces the susceptible; or it is not smooth."
    ),
    Status.NO_THRESHOLD: (
        "No valid value of this parameter brings R0 to 1. Choose one on which R0 depends more."
    ),
    Status.INFEASIBLE: (
        "No schedule within the bounds was found that meets the constraints; this one comes "
        "nearest. Raise the budget, the ceiling or the bounds, or ease another limit. If the first "
        "state breaks a limit, let that begin later."
    ),
    Status.CONSTRAINTS_UNMET: (
        "The constraints or their shadow prices had not settled within tolerance. They may be "
        "only just feasible: relax them a little, or try the other method or more starts."
    ),
    Status.UNFINISHED: "This scenario has not been run yet. Give the same command again to go on.",
    Status.TOO_FEW_COUNTS: "There are too few counts to fit, or all are 0.",
    Status.NO_MAXIMUM: (
        "The fit did not reach a maximum. Fit fewer values, narrow their ranges, or add starts."
    ),
    Status.OUT_OF_REACH: "No value in the range gives the observation. Widen the range.",
    Status.NO_SLOPE: (
        "A control acts only in steps, as through round or a comparison, so no slope can lead to "
        "the optimum; this is the best schedule met. Let it range smoothly between its bounds."
    ),
    Status.CROSSES_A_JUMP: (
        "A rate or the cost jumps when a state crosses a threshold, or at a time within a free "
        "horizon. Slopes miss how that moment moves, so this schedule may be far from optimal. "
        "Smooth the jump, as with jax.nn.sigmoid."
    ),
}
