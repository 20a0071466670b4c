"""The groups of options that describe scenarios, each turned into a `Study`: plain data."""

from dataclasses import replace

from malariajax.cli import options
from malariajax.studies.study import Study, split_strategy


def plain_study_options(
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
    """Return the study that these options describe. It has no random draws and no discount."""
    return Study(
        source=source,
        controls=None if controls is None else split_strategy(controls),
        set=options.parse_set(values),
        vary=options.parse_vary(ranges),
        scenarios=scenarios,
        climate=tuple(climate or ()),
        sites=tuple(sites or ()),
        box=options.parse_box(box),
        columns=options.by_name("--column", "ROLE=NAME", columns),
        units=options.by_name("--unit", "VARIABLE=UNIT", units),
        dates=dates,
        fill=fill,
        harmonics=harmonics,
        trend=trend,
        start=start,
        horizon=horizon,
        intervals=intervals,
    )


def study_options(
    plain_study: Study,
    draw: options.Draw = None,
    draws: options.Draws = Study.draws,
    seed: options.Seed = 0,
    discount: options.Discount = None,
) -> Study:
    """Return the study from `plain_study_options`, with random draws and a discount added."""
    distributions = options.by_name("--draw", "NAME=DISTRIBUTION", draw)
    return replace(plain_study, draw=distributions, draws=draws, seed=seed, discount=discount)
