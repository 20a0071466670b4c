"""From tables and NetCDF files to a climate in our units.

`reader` reads each file as panels, through `netcdf` if it is no table. `conversion` turns each
panel into a climate, with the units that `temperature` and `rain` settle and the checks of
`plausibility`. `grids` and `merging` then join the climates into one.
"""
