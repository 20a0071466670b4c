"""The job that `simulate` runs on each scenario. Only tracing it loads diffrax."""

from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count
from malariajax.control.integrate.course import Course, Options
from malariajax.control.integrate.scenario import Schedule
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs


def course_of(
    options: Options, system: System, tolerances: Float[Array, " 2"], data: tuple[Inputs, Schedule]
) -> tuple[Course, Count]:
    """Simulate one scenario under the schedule in `data`, and return its results and status.

    `tolerances` holds the relative tolerance of each step, and then the absolute one.
    """
    # Imported here, so that a cached kernel runs without loading diffrax.
    from malariajax.control.integrate.adaptive import integrate

    return integrate(options, system, tolerances, data)
