"""How a scenario ended. Free of JAX, so that stored results can be explained without it."""

import enum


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

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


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
        "if the model jumps in time, put an interval edge on each jump."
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
}
