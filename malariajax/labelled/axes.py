"""Taking a result in any of its forms. Free of JAX."""

from typing import TYPE_CHECKING, Any

from malariajax.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

LONG_AXES = {"time", "interval", "node", "day", "iteration", "climate_period"}
"""A summary has none of these."""

# The variables that belong to a whole run, not to each scenario.
_SHARED = {"budget", "shadow_price", "gain", "gap", "risk", "cvar", "plan_residual"}
_SHARED |= {"period_start", "year_start", "climate_temperature", "climate_rain"}


def as_dataset(result: Any) -> "xr.Dataset":
    """A solution, a simulation or their dataset, as a dataset with an axis of scenarios."""
    if not hasattr(result, "data_vars"):
        from malariajax.labelled.dataset import to_dataset

        return to_dataset(result)
    if "kind" not in result.attrs:
        raise InputError("This dataset is not a malariajax result.")
    if "scenario" in result.dims:
        return result
    # One scenario was picked out of a batch.
    labels = {n: ("scenario", [v.item()], v.attrs) for n, v in result.coords.items() if not v.dims}
    own = {name: values.variable for name, values in result.items() if name not in _SHARED}
    picked = {name: values.set_dims(("scenario", *values.dims)) for name, values in own.items()}
    return result.drop_vars(labels).assign(picked).assign_coords(labels)


def summaries(result: "xr.Dataset") -> "xr.Dataset":
    """The result without the variables that have an axis of time."""
    return result.drop_vars([n for n, v in result.items() if LONG_AXES & set(v.dims)])
