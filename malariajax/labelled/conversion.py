"""Taking a result in any of its forms. Free of JAX, unless the result is not yet a dataset."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from malariajax.errors import InputError
from malariajax.labelled.axes import Result

if TYPE_CHECKING:
    import xarray as xr

# These variables are by site of the climate, and never by scenario.
_CLIMATE = ("climate_temperature", "climate_rain")


def as_dataset(result: Result, whole_run: Collection[str] = ()) -> "xr.Dataset":
    """A result as a dataset with an axis of scenarios.

    If one scenario was picked out of a batch, the axis is put back on all variables but those in
    `whole_run`. They belong to no one scenario, like a budget that sites share.
    """
    # Only a dataset has `data_vars`. Anything else is an object such as a solution.
    if not hasattr(result, "data_vars"):
        from malariajax.labelled.dataset import to_dataset

        return to_dataset(result)
    if "kind" not in result.attrs:
        raise InputError("This dataset is not a malariajax result.")
    if "scenario" in result.dims:
        return result
    return _as_batch_of_one(result, shared={*whole_run, *_CLIMATE})


def _as_batch_of_one(result: "xr.Dataset", shared: Collection[str]) -> "xr.Dataset":
    """One scenario's dataset with an axis of scenarios, on all but the `shared` variables."""
    # Picking the scenario turned the coordinates that ran along that axis into scalars.
    labels = {}
    for name, coordinate in result.coords.items():
        if not coordinate.dims:
            labels[name] = ("scenario", [coordinate.item()], coordinate.attrs)
    with_axis = {}
    for name, values in result.items():
        if name not in shared:
            with_axis[name] = values.variable.set_dims(("scenario", *values.dims))
    return result.drop_vars(labels).assign(with_axis).assign_coords(labels)
