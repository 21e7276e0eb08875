"""From files, archives, DataFrames and xarray objects to a table of cells."""
