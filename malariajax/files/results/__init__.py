"""Writing and loading results: NetCDF, CSV, Zarr and Excel."""
