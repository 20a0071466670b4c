"""Groups of options that several commands take, each reaching the command as one value."""

import enum
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

from malariajax.cli import options
from malariajax.cli.limits import limit_options
from malariajax.cli.output import Output
from malariajax.cli.running import MethodChoice, RunSettings
from malariajax.cli.territory import territory_options
from malariajax.errors import InputError
from malariajax.studies.study import Study, split_strategy

_of_method = functools.partial(options.option, "Method")
_of_run = functools.partial(options.option, "Large runs")


def bundling(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace each parameter that is named like a bundle by that bundle's options."""
    own = inspect.signature(command).parameters
    inner = {n: inspect.signature(_BUNDLES[n]).parameters for n in own if n in _BUNDLES}

    @functools.wraps(command)
    def wrapped(**given: Any) -> Any:
        built = {
            n: _BUNDLES[n](**{key: given.pop(key) for key in keys}) for n, keys in inner.items()
        }
        return command(**built, **given)

    # The help shows the scenarios first, then the command's own options, then the other bundles.
    order = sorted(own, key=lambda name: (not name.endswith(("study", "territory")), name in inner))
    flat = [each for name in order for each in inner.get(name, {name: own[name]}).values()]
    wrapped.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # pyright: ignore[reportAttributeAccessIssue]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return wrapped


def _plain_study(
    source: options.Source,
    controls: options.Controls = None,
    values: options.Set = None,
    ranges: options.Vary = None,
    scenarios: options.Scenarios = None,
    climate: options.Climate = None,
    sites: options.Site = None,
    box: options.Box = None,
    start: options.Start = None,
    columns: options.Column = None,
    units: options.Unit = None,
    dates: options.Dates = None,
    fill: options.Fill = None,
    harmonics: options.Harmonics = None,
    trend: options.Trend = False,
    horizon: options.Horizon = None,
    intervals: options.Intervals = None,
) -> Study:
    return Study(
        source,
        None if controls is None else split_strategy(controls),
        options.parse_set(values),
        options.parse_vary(ranges),
        scenarios,
        tuple(climate or ()),
        tuple(sites or ()),
        options.parse_box(box),
        options.by_name("--column", "ROLE=NAME", columns),
        options.by_name("--unit", "VARIABLE=UNIT", units),
        dates,
        fill,
        harmonics,
        trend,
        start,
        horizon,
        intervals,
    )


def _study(
    plain_study: Study,
    draw: options.Draw = None,
    draws: options.Draws = Study.draws,
    seed: options.Seed = 0,
    discount: options.Discount = None,
) -> Study:
    drawn = options.by_name("--draw", "NAME=DISTRIBUTION", draw)
    return replace(plain_study, draw=drawn, draws=draws, seed=seed, discount=discount)


class _MethodName(enum.StrEnum):
    sweep = "sweep"
    direct = "direct"
    relaxed = "relaxed"


def _method(
    method: Annotated[
        _MethodName | None,
        _of_method("--method", "sweep|direct|relaxed", "By default, the quickest reliable one."),
    ] = None,
    starts: Annotated[
        int, _of_method("--starts", "COUNT", "Keep the best of so many starts.", min=1)
    ] = 1,
    tolerance: Annotated[
        float | None,
        _of_method("--tolerance", "SHARE", "Of the optimality residual; by default 1e-6."),
    ] = None,
    integration_tolerance: Annotated[
        float | None, _of_method("--integration-tolerance", "SHARE", "By default 1e-6.")
    ] = None,
    max_iterations: Annotated[
        int | None, _of_method("--max-iterations", "COUNT", "The most iterations.", min=1)
    ] = None,
    max_steps: Annotated[
        int | None, _of_method("--max-steps", "COUNT", "The most integration steps.", min=1)
    ] = None,
) -> MethodChoice:
    given = {
        "tolerance": tolerance,
        "integration_tolerance": integration_tolerance,
        "max_iterations": max_iterations,
        "max_steps": max_steps,
    }
    limits = {name: value for name, value in given.items() if value is not None}
    for name, value in limits.items():
        if not value > 0:
            raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value}.")
    return MethodChoice(method and method.value, limits, starts)


class _Keep(enum.StrEnum):
    all = "all"
    summaries = "summaries"


_Scheduler = Annotated[
    str | None, _of_run("--scheduler", "ADDRESS", "Compute on this Dask cluster.")
]
_Chunk = Annotated[
    int | None, _of_run("--chunk", "COUNT", "The most scenarios to take at a time.", min=1)
]
_Overwrite = Annotated[bool, _of_run("--overwrite", "", "Replace a store that exists.")]


def _site_run(
    out: options.Out = None,
    scheduler: _Scheduler = None,
    chunk: _Chunk = None,
    overwrite: _Overwrite = False,
) -> RunSettings:
    return RunSettings(out, "all", scheduler, chunk, False, overwrite)


def _run(
    out: options.Out = None,
    keep: Annotated[
        _Keep,
        _of_run("--keep", "all|summaries", "Summaries leave out all that has an axis of time."),
    ] = _Keep.all,
    scheduler: _Scheduler = None,
    chunk: _Chunk = None,
    retry: Annotated[
        bool,
        _of_run("--retry", "", "Run a store's failed scenarios again, perhaps by another method."),
    ] = False,
    overwrite: _Overwrite = False,
) -> RunSettings:
    return RunSettings(out, keep.value, scheduler, chunk, retry, overwrite)


def _output(report: options.Report = None, as_json: options.Json = False) -> Output:
    return Output(report, as_json)


_BUNDLES: dict[str, Callable[..., Any]] = {
    "plain_study": _plain_study,
    "method": _method,
    "limits": limit_options,
    "run": _run,
    "site_run": _site_run,
    "territory": territory_options,
    "output": _output,
}
_BUNDLES["study"] = bundling(_study)
