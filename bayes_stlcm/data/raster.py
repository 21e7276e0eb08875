"""The source of a covariate that is known everywhere."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import xarray as xr

FieldSource = str | os.PathLike[str] | xr.Dataset | xr.DataArray


@dataclass(frozen=True, eq=False)
class Raster:
    """A raster with what its file does not say. Otherwise a path or an xarray object serves as it is.

    Parameters
    ----------
    source : path, DataArray or Dataset
    field : str, optional
        The variable of a NetCDF file or a Dataset that holds several.
    classes : bool or dict of int to str, optional
        Whether the cells are codes of classes, which are taken from the nearest cell; or the class of each code.
        Several codes may share a class. By default text, CF's ``flag_values`` and a few whole numbers are classes.
    """

    source: FieldSource
    _: KW_ONLY
    field: str | None = None
    classes: bool | Mapping[int, str] | None = None
