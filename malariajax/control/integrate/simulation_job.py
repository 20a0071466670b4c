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
    """One scenario's course and status, at a relative and an absolute tolerance."""
    from malariajax.control.integrate.adaptive import integrate

    return integrate(options, system, tolerances, data)
