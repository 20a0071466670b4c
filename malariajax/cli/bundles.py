"""Groups of options that several commands take, each reaching the command as one value.

A bundle is a function whose parameters are options. A command that is decorated with `bundling`
asks for one by giving a parameter the bundle's name, and receives what that function returns.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from malariajax.cli.constraints import constraint_options
from malariajax.cli.method import method_options
from malariajax.cli.output import output_options
from malariajax.cli.running import run_options, site_run_options
from malariajax.cli.sites import site_options
from malariajax.cli.study_options import plain_study_options, study_options

_BUNDLES: dict[str, Callable[..., Any]] = {
    "plain_study": plain_study_options,
    "programme": site_options,
    "method": method_options,
    "constraints": constraint_options,
    "run": run_options,
    "site_run": site_run_options,
    "output": output_options,
}
# The bundles that say what the scenarios are.
_SCENARIO_BUNDLES = ("study", "plain_study", "programme")


def bundling(command: Callable[..., Any]) -> Callable[..., Any]:
    """Return `command` with each parameter that is named like a bundle replaced by its options."""
    own_parameters = inspect.signature(command).parameters
    options_of_bundle = {
        name: inspect.signature(_BUNDLES[name]).parameters
        for name in own_parameters
        if name in _BUNDLES
    }

    @functools.wraps(command)
    def with_flat_options(**given: Any) -> Any:
        """Call each bundle with its own options, and then the command with what they return."""
        bundles = {}
        for name, option_names in options_of_bundle.items():
            values = {option: given.pop(option) for option in option_names}
            bundles[name] = _BUNDLES[name](**values)
        return command(**bundles, **given)

    flat_parameters = []
    for name in sorted(own_parameters, key=_place_in_help):
        if name in options_of_bundle:
            flat_parameters += options_of_bundle[name].values()
        else:
            flat_parameters.append(own_parameters[name])
    _declare_parameters(with_flat_options, flat_parameters)
    return with_flat_options


def _place_in_help(parameter_name: str) -> int:
    """The help shows the scenarios first, then a command's own options, then the other bundles."""
    if parameter_name in _SCENARIO_BUNDLES:
        return 0
    return 2 if parameter_name in _BUNDLES else 1


def _declare_parameters(function: Any, parameters: list[inspect.Parameter]) -> None:
    """Make a function of `**keywords` show Typer these parameters as its own."""
    # Only among keywords may a parameter without a default follow one that has a default.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    function.__signature__ = inspect.Signature(keywords)
    function.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


# This bundle contains `plain_study`, so it needs flattening itself.
_BUNDLES["study"] = bundling(study_options)
