"""Taking a result in any of its forms. Free of JAX, unless the result is not yet a dataset."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from malariajax.errors import InputError
from malariajax.labelled.axes import Result

if TYPE_CHECKING:
    import xarray as xr

_CLIMATE = ("climate_temperature", "climate_rain")


def as_dataset(result: Result, whole_run: Collection[str] = ()) -> "xr.Dataset":
    """A result as a dataset with an axis of scenarios.

    If one scenario was picked out of a batch, the axis is put back on all but the variables of the
    `whole_run`. `results.kind.as_result` knows which those are.
    """
    if not hasattr(result, "data_vars"):
        from malariajax.labelled.dataset import to_dataset

        return to_dataset(result)
    if "kind" not in result.attrs:
        raise InputError("This dataset is not a malariajax result.")
    if "scenario" in result.dims:
        return result
    shared = {*whole_run, *_CLIMATE}
    labels = {n: ("scenario", [v.item()], v.attrs) for n, v in result.coords.items() if not v.dims}
    own = {name: values.variable for name, values in result.items() if name not in shared}
    picked = {name: values.set_dims(("scenario", *values.dims)) for name, values in own.items()}
    return result.drop_vars(labels).assign(picked).assign_coords(labels)
