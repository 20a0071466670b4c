"""One sheet as a climate: in our units, by day, week or month, and checked against the possible."""

import numpy as np

from malariajax.climate import gaps, periods
from malariajax.climate.periods import DAY
from malariajax.climate.record import UNITS, Climate
from malariajax.errors import InputError
from malariajax.files.climate import steps
from malariajax.files.series.sheet import Choices, Sheet
from malariajax.files.tables import units
from malariajax.files.tables.units import Converted, Told

ROLES = ("temperature", "minimum", "maximum", "rain")

_REDUCED = {"hour": "day", "five days": "month", "ten days": "month"}
_COLDEST, _HOTTEST = -95, 60
# Just above the world's records, in mm a day.
_WETTEST = {
    "hour": 10_000,
    "day": 2000,
    "five days": 1000,
    "week": 800,
    "ten days": 600,
    "month": 320,
}
# The means that inhabited places have: over most of a year, and over less.
_LIVABLE = {"temperature": ((-20, 36), (-55, 44)), "rain": ((0.01, 35), (0, 130))}
_WIDER_FOR_EXTREMES = 8
# In mm a day. A month that is drier than this in some years may truly have none in another.
_SURE_RAIN = 1
# -9.9 °C is a temperature, and so in tenths its code for what is missing is none.
_CODES_THAT_ARE_TENTHS = (-99,)
# It could be a month's rain in mm, but not a day's.
_CODE_AMONG_DAYS = 999


def climate_of(sheet: Sheet, choices: Choices) -> Climate:
    """The extremes of temperature are read only if most of the mean is missing."""
    period = _REDUCED.get(sheet.period, sheet.period)
    if period not in periods.PERIODS:
        raise InputError(f"{sheet.name} is by the {period}. A climate must be monthly or finer.")
    first, last = sheet.edges[[0, -2]].astype("datetime64[D]")
    edges, variables, notes, metric = (
        periods.edges_over(first, last, period),
        {},
        [*sheet.notes],
        True,
    )
    extremes_named = {"minimum", "maximum"} & set(choices.columns)
    for role in ROLES:
        has_mean = np.isnan(variables.get("temperature", np.nan)).mean() < 0.5
        if (role == "temperature" and extremes_named) or (role != "rain" and has_mean):
            continue
        if (heading := sheet.heading_for(role, choices)) is None:
            continue
        variable, own = "rain" if role == "rain" else "temperature", sheet.measurements[heading]
        chosen = choices.units.get(variable, "")
        told = Told(sheet.name, heading, chosen, own.unit, own.usual, sheet.source.name)
        if role == "rain":
            found, own_edges = _rain(sheet, own.read(), told, metric)
            if own.is_summed and sheet.period == "month" and _ends_in_a_stub(found.values):
                found.values[:, -1] = np.nan
                notes.append(
                    f"{sheet.name}: the sum for {last.astype('datetime64[M]')} is less than a day "
                    "brings in that month of other years. It is taken as incomplete, and left out."
                )
        else:
            kept_codes = _CODES_THAT_ARE_TENTHS * told.is_in_tenths(variable)
            found, own_edges = units.celsius(own.read(kept_codes), told), sheet.edges
            metric &= not found.how.startswith(("in °F", "in tenths"))
        values, (low, high) = (
            found.values,
            (0, _WETTEST[sheet.period]) if role == "rain" else (_COLDEST, _HOTTEST),
        )
        for site, place in np.argwhere((values < low) | (values > high))[:1]:
            raise InputError(
                f"{own.place(site, place)} gives {values[site, place]:.4g} {UNITS[variable]}, "
                "outside "
                f"{low} to {high}. Correct or blank it, or give the right --unit {variable}=UNIT."
            )
        variables[role] = (
            values if period == sheet.period else steps.averaged(values, own_edges, edges)
        )
        if np.isnan(variables[role]).all() and not np.isnan(values).all():
            raise told.doubt(f"covers no whole {period}, so it gives no {period}'s mean.")
        notes.append(f"{sheet.name}: {role} is {heading!r}, {found.how}.")
        notes += _unless_livable(sheet, role, found, told)
    if not variables:
        raise InputError(
            f"{sheet.name} has no temperature or rain among {', '.join(sheet.measurements)}. Name "
            "a column with --column temperature=NAME or --column rain=NAME."
        )
    notes += [f"{sheet.name}: averaged from {sheet.period.removesuffix('s')}s to {period}s."] * (
        period != sheet.period
    )
    return Climate(
        tuple(sheet.sites), edges, period, variables, sheet.aliases, sheet.positions, tuple(notes)
    )


def _rain(
    sheet: Sheet, values: np.ndarray, told: Told, metric: bool
) -> tuple[Converted, np.ndarray]:
    """The rain, and the edges of the periods that it fell in."""
    edges, stamps, more = sheet.edges, sheet.edges[:-1], ""
    if sheet.doubt and not told.chosen:
        raise told.doubt(f"{sheet.doubt}. Give its span, like --unit rain=m/hour or m/3h.")
    if sheet.period == "day" and not told.is_in_tenths("rain"):
        values[values == _CODE_AMONG_DAYS] = np.nan
    if sheet.period == "hour":
        if steps.is_running_total(values, stamps, sheet.source.ends_hours):
            if not (stamps == stamps.astype("datetime64[D]")).any():
                raise told.doubt(
                    "is a running total of each day, but lacks the step at midnight that "
                    "completes it. Download 00:00 too."
                )
            values, more = (
                steps.steps_of_running_total(values, stamps),
                ", from each day's running total",
            )
            if told.heading == "total_precipitation":
                told = told._replace(usual="m/period", source="ERA5-Land from Earth Engine")
        elif sheet.source.ends_hours:  # ERA5 gives one hour's rain, however far apart its steps.
            told = told._replace(usual=told.usual.replace("period", "hour"))
        edges = edges - (edges[1] - edges[0]) * int(bool(more) or sheet.source.ends_hours)
    found = units.mm_a_day(values, told, sheet.period, np.diff(edges) / DAY, metric)
    found.values[(found.values < 0) & (found.values > -0.01)] = 0  # Packing's rounding.
    return found._replace(how=found.how + more), edges


def _ends_in_a_stub(rain: np.ndarray) -> bool:
    """Whether the last month, at the sites together, has under a day's share of its usual rain.

    ERA5's last hour of a year is stamped in the next, so sums by month often end in such a stub.
    """
    means = gaps.mean_present(rain, 0)
    usual = means[-13::-12] if len(means) > 12 else np.zeros(1)
    return bool(usual.min() >= _SURE_RAIN and means[-1] < usual.min() / 31)


def _unless_livable(sheet: Sheet, role: str, found: Converted, told: Told) -> list[str]:
    """A note on a mean that no inhabited place has. If the unit is then in doubt, it raises."""
    variable = "rain" if role == "rain" else "temperature"
    step = np.diff(sheet.edges).mean() / DAY
    days = (~np.isnan(found.values)).sum(axis=1) * step
    low, high = np.array(_LIVABLE[variable])[(days < 300).astype(int)].T
    margin, means = (
        _WIDER_FOR_EXTREMES * (role in ("minimum", "maximum")),
        gaps.mean_present(found.values, 1),
    )
    is_judged = days >= (20 if role == "rain" else 0)  # One storm can be as wet as any.
    above, below = is_judged & (means > high + margin), is_judged & (means < low - margin)
    if not (above | below).any():
        return []
    site, is_most = (above | below).argmax(), lambda flags: 2 * flags.sum() > (days > 0).sum()
    said = f"averages {means[site]:.3g} {UNITS[variable]} at {sheet.sites[site]}"
    said += ", which no inhabited place does"
    if not told.chosen and (is_most(above) or (is_most(below) and found.is_judged and means[site])):
        raise told.doubt(
            f"{said}, if it is {found.how}. Give its unit with --unit {variable}=UNIT."
        )
    return [f"Warning: in {sheet.name}, {told.heading} {said}. Check its unit."]
