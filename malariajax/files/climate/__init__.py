"""From tables and NetCDF files to a climate in our units."""
