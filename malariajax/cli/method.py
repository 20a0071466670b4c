"""The options that choose the optimisation method. Free of JAX until the method is built."""

import enum
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import malariajax as mj
from malariajax.cli import options
from malariajax.errors import InputError

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

_method_option = functools.partial(options.option, "Method")


class _MethodName(enum.StrEnum):
    """The values that `--method` takes, for `mj.Sweep`, `mj.Direct` and `mj.RelaxedSweep`."""

    sweep = "sweep"
    direct = "direct"
    relaxed = "relaxed"


@dataclass(frozen=True)
class MethodChoice:
    """What the method's options say.

    Attributes:
        name: The value of `--method`, or `None` to let the library choose.
        settings: The tolerances and limits that were given, as the method's keyword arguments.
        starts: How many starting schedules to try.
    """

    name: str | None
    settings: dict[str, Any]
    starts: int

    def arguments(self, problem: "Problem", is_constrained: bool = False) -> dict[str, Any]:
        """Return the keyword arguments `method` and `starts` for solving `problem`.

        `is_constrained` says whether it is to be solved under constraints, which bears on the
        default method.
        """
        from malariajax.control.solve import chosen_method

        if self.name:
            classes = {"sweep": mj.Sweep, "direct": mj.Direct, "relaxed": mj.RelaxedSweep}
            method_class = classes[self.name]
        else:
            # Given `None` for a method, this returns the one that `solve` would pick.
            method_class = type(chosen_method(problem, None, is_constrained))
        # Retrying uses other starts and the other method. That would overrule a user who has named
        # a method or capped the iterations.
        retry = not self.name and "max_iterations" not in self.settings
        return {"method": method_class(**self.settings, retry=retry), "starts": self.starts}


def method_options(
    method: Annotated[
        _MethodName | None,
        _method_option(
            "--method", "sweep|direct|relaxed", "By default, the quickest reliable one."
        ),
    ] = None,
    starts: Annotated[
        int, _method_option("--starts", "COUNT", "Keep the best of so many starts.", min=1)
    ] = 1,
    tolerance: Annotated[
        float | None,
        _method_option("--tolerance", "SHARE", "Of the optimality residual; by default 1e-6."),
    ] = None,
    integration_tolerance: Annotated[
        float | None, _method_option("--integration-tolerance", "SHARE", "By default 1e-6.")
    ] = None,
    max_iterations: Annotated[
        int | None, _method_option("--max-iterations", "COUNT", "The most iterations.", min=1)
    ] = None,
    max_steps: Annotated[
        int | None, _method_option("--max-steps", "COUNT", "The most integration steps.", min=1)
    ] = None,
) -> MethodChoice:
    """Return the method that these options choose. Only the settings given are passed on."""
    all_settings = {
        "tolerance": tolerance,
        "integration_tolerance": integration_tolerance,
        "max_iterations": max_iterations,
        "max_steps": max_steps,
    }
    settings = {name: value for name, value in all_settings.items() if value is not None}
    for name, value in settings.items():
        if not value > 0:  # Written so that NaN is refused too.
            raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value}.")
    return MethodChoice(name=method.value if method else None, settings=settings, starts=starts)
