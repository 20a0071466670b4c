"""One panel as a climate: in our units, by day, week or month, and checked against the possible.

A *panel* is one file's measurements by site and period, in the file's units. Its `edges` are the
periods' starts and then the end of the last, and its `period` is their kind, which is `hour` for
any step under a day. Its `source` is its provider, like ERA5, whose rules give what it leaves
unsaid.

`UnitEvidence` is what the user, the file and the source say of one measurement's unit. `Converted`
has the `values` in °C or mm a day, the `unit` that they were in, and an `explanation` for the user.
`may_assume_mm` says whether rain of no stated unit may be taken for mm.
"""

from typing import NamedTuple

import numpy as np

from malariajax.climate import gaps, periods
from malariajax.climate.periods import DAY
from malariajax.climate.record import Climate
from malariajax.errors import InputError
from malariajax.files.climate import plausibility, steps
from malariajax.files.climate.rain import to_mm_a_day
from malariajax.files.climate.temperature import to_celsius
from malariajax.files.climate.unit_evidence import Converted, UnitEvidence
from malariajax.files.series.choices import Choices
from malariajax.files.series.panel import Panel
from malariajax.files.tables.units import Unit

ROLES = ("temperature", "minimum", "maximum", "rain")
"""The measurements that make a climate, in the order that they are read."""

# A climate is by the day, week or month. These other periods are averaged to one of those.
_AVERAGED_TO = {"hour": "day", "five days": "month", "ten days": "month"}
# -99 usually stands for missing data, but in tenths it is the temperature -9.9 °C.
_CODES_THAT_ARE_TENTHS = (-99,)
# This stands for missing data in a day's rain. It could be a true total of a month, or in tenths.
_MISSING_DAILY_RAIN = 999
# In mm a day. Unpacking NetCDF's integers can turn no rain into a value this far below zero.
_PACKING_ERROR = 0.01
# In mm a day. A month that is drier than this in some years may truly have none in another.
_DEPENDABLE_RAIN = 1


class _Series(NamedTuple):
    """A converted measurement, the edges of the periods that it is of, and any notes on it."""

    converted: Converted
    edges: np.ndarray
    notes: tuple[str, ...] = ()


def climate_of(panel: Panel, choices: Choices) -> Climate:
    """A panel's temperature in °C and rain in mm a day, with notes on how they were read.

    The result may have `minimum` and `maximum` among its variables, for the caller to average.
    """
    period = _AVERAGED_TO.get(panel.period, panel.period)
    if period not in periods.PERIODS:
        raise InputError(f"{panel.name} is by the {period}. A climate must be monthly or finer.")
    first_start, last_start = panel.edges[[0, -2]].astype("datetime64[D]")
    edges = periods.edges_over(first_start, last_start, period)

    variables = {}
    notes = list(panel.notes)
    may_assume_mm = True
    for role in ROLES:
        heading = panel.heading_for(role, choices) if _is_needed(role, variables, choices) else None
        if heading is None:
            continue
        evidence = _unit_evidence(panel, heading, role, choices)
        if role == "rain":
            series = _read_rain(panel, evidence, may_assume_mm)
        else:
            series = _read_temperature(panel, evidence)
            if _suggests_other_rain_units(series.converted.unit):
                may_assume_mm = False
        plausibility.check_within_records(panel, series.converted.values, evidence)
        if period == panel.period:
            variables[role] = series.converted.values
        else:
            variables[role] = _averaged(series, edges, period, evidence)
        notes += _notes_on(series, panel, role, evidence)

    if not variables:
        raise InputError(
            f"{panel.name} has no temperature or rain among {', '.join(panel.measurements)}. Name "
            "a column with --column temperature=NAME or --column rain=NAME."
        )
    if period != panel.period:
        notes.append(f"{panel.name}: averaged from {panel.period.removesuffix('s')}s to {period}s.")
    return Climate(
        sites=tuple(panel.sites),
        edges=edges,
        period=period,
        variables=variables,
        aliases=panel.aliases,
        positions=panel.positions,
        notes=tuple(notes),
    )


def _is_needed(role: str, already_read: dict[str, np.ndarray], choices: Choices) -> bool:
    """Whether to read one of `ROLES`, given those that are `already_read`.

    The extremes of temperature stand in for the mean if the user has named one of them, if there is
    no mean, or if half or more of it is missing.
    """
    if role == "rain":
        return True
    if role == "temperature":
        return "minimum" not in choices.columns and "maximum" not in choices.columns
    if "temperature" not in already_read:
        return True
    missing_share = np.isnan(already_read["temperature"]).mean()
    return bool(missing_share >= 0.5)


def _unit_evidence(panel: Panel, heading: str, role: str, choices: Choices) -> UnitEvidence:
    """Gather what the user, the file and its source say of the unit of one measurement."""
    variable = "rain" if role == "rain" else "temperature"
    measurement = panel.measurements[heading]
    return UnitEvidence(
        file=panel.name,
        heading=heading,
        variable=variable,
        from_user=choices.units.get(variable, ""),
        from_file=measurement.stated_unit,
        from_source=measurement.source_unit,
        source_name=panel.source.name,
    )


def _suggests_other_rain_units(temperature_unit: Unit) -> bool:
    """Whether temperature is in °F or in tenths, beside which rain may be in inches or tenths."""
    is_fahrenheit = temperature_unit.name == "°F" and temperature_unit.factor == 1
    return is_fahrenheit or temperature_unit.factor == 0.1


def _averaged(
    series: _Series, edges: np.ndarray, period: str, evidence: UnitEvidence
) -> np.ndarray:
    """A series' means over the longer periods between `edges`. Raises if that leaves no value."""
    values = series.converted.values
    means = steps.averaged(values, series.edges, edges)
    if np.isnan(means).all() and not np.isnan(values).all():
        raise evidence.error(f"covers no whole {period}, so it gives no {period}'s mean.")
    return means


def _notes_on(series: _Series, panel: Panel, role: str, evidence: UnitEvidence) -> list[str]:
    """Tell the user how a series was read. Raises if its means show its unit to be wrong."""
    converted = series.converted
    notes = list(series.notes)
    notes.append(f"{panel.name}: {role} is {evidence.heading!r}, {converted.explanation}.")
    if warning := plausibility.warn_if_uninhabitable(panel, role, converted, evidence):
        notes.append(warning)
    return notes


def _read_temperature(panel: Panel, evidence: UnitEvidence) -> _Series:
    """The temperature under `evidence.heading`, in °C."""
    # These numbers are read as they stand, and not as codes for missing data.
    kept_codes = _CODES_THAT_ARE_TENTHS if evidence.is_in_tenths() else ()
    values = panel.measurements[evidence.heading].read(kept_codes)
    return _Series(to_celsius(values, evidence), panel.edges)


def _read_rain(panel: Panel, evidence: UnitEvidence, may_assume_mm: bool) -> _Series:
    """The rain under `evidence.heading`, in mm a day.

    Raises if the source leaves open what time the rain fell in, and the user has not said. A last
    month that was summed from too few steps is made missing.
    """
    measurement = panel.measurements[evidence.heading]
    values = measurement.read()
    if panel.rain_caveat and not evidence.from_user:
        raise evidence.error(
            f"{panel.rain_caveat}. Give its span, like --unit rain=m/hour or m/3h."
        )
    if panel.period == "hour":
        return _hourly_rain(panel, values, evidence, may_assume_mm)
    if panel.period == "day" and not evidence.is_in_tenths():
        values[values == _MISSING_DAILY_RAIN] = np.nan
    converted = _in_mm_a_day(panel, values, evidence, may_assume_mm)

    is_summed_by_month = measurement.is_summed and panel.period == "month"
    if is_summed_by_month and _last_month_is_incomplete(converted.values):
        converted.values[:, -1] = np.nan
        last_month = panel.edges[-2].astype("datetime64[M]")
        note = (
            f"{panel.name}: the sum for {last_month} is less than a day brings in that month of "
            "other years. It is taken as incomplete, and left out."
        )
        return _Series(converted, panel.edges, notes=(note,))
    return _Series(converted, panel.edges)


def _hourly_rain(
    panel: Panel, values: np.ndarray, evidence: UnitEvidence, may_assume_mm: bool
) -> _Series:
    """Rain in steps shorter than a day, in mm a day, with the edges of the steps it fell in.

    A source that `ends_hours`, as ERA5 does, stamps rain with the end of its step. So does a
    running total.
    """
    stamps = panel.edges[:-1]
    step = panel.edges[1] - panel.edges[0]
    # Where a stamp marks the end of its step, the rain fell one step before the panel's periods.
    earlier_edges = panel.edges - step

    if steps.is_running_total(values, stamps, is_era5=panel.source.ends_hours):
        converted = _rain_from_running_total(panel, values, evidence, may_assume_mm)
        return _Series(converted, earlier_edges)
    if panel.source.ends_hours:
        # ERA5 gives one hour's rain, however far apart its steps are.
        evidence = evidence._replace(from_source=evidence.from_source.replace("period", "hour"))
        return _Series(_in_mm_a_day(panel, values, evidence, may_assume_mm), earlier_edges)
    return _Series(_in_mm_a_day(panel, values, evidence, may_assume_mm), panel.edges)


def _rain_from_running_total(
    panel: Panel, totals: np.ndarray, evidence: UnitEvidence, may_assume_mm: bool
) -> Converted:
    """Each step's own rain in mm a day, from totals that run from one midnight to the next."""
    stamps = panel.edges[:-1]
    is_midnight = stamps == stamps.astype("datetime64[D]")
    if not is_midnight.any():
        raise evidence.error(
            "is a running total of each day, but lacks the step at midnight that completes it. "
            "Download 00:00 too."
        )
    # Earth Engine has this heading in both ERA5 and ERA5-Land, but only the latter's is a
    # running total.
    if evidence.heading == "total_precipitation":
        evidence = evidence._replace(
            from_source="m/period", source_name="ERA5-Land from Earth Engine"
        )
    values = steps.increments_of_running_total(totals, stamps)
    converted = _in_mm_a_day(panel, values, evidence, may_assume_mm)
    explanation = f"{converted.explanation}, from each day's running total"
    return converted._replace(explanation=explanation)


def _in_mm_a_day(
    panel: Panel, values: np.ndarray, evidence: UnitEvidence, may_assume_mm: bool
) -> Converted:
    """Convert a panel's rain, and set to zero what rounding has left just below it."""
    days = np.diff(panel.edges) / DAY
    converted = to_mm_a_day(values, evidence, panel.period, days, may_assume_mm)
    rain = converted.values
    rain[(rain < 0) & (rain > -_PACKING_ERROR)] = 0
    return converted


def _last_month_is_incomplete(monthly_rain: np.ndarray) -> bool:
    """Whether the last month, over all sites, has under a day's share of its rain in other years.

    ERA5's last hour of a year is stamped in the next, so sums by month often end in a month that
    holds only that hour. `monthly_rain` is by site and month, in mm a day.
    """
    means = gaps.mean_present(monthly_rain, axis=0)
    if len(means) <= 12:
        return False
    same_month_in_other_years = means[-13::-12]
    driest = same_month_in_other_years.min()
    one_days_share = driest / 31
    return bool(driest >= _DEPENDABLE_RAIN and means[-1] < one_days_share)
