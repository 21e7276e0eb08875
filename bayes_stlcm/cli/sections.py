"""The vertical sections of ``stlcm map --section``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.captions import provenance
from bayes_stlcm.plots.drawing import Pictures
from bayes_stlcm.plots.style import blank, first_to_last, save
from bayes_stlcm.plots.vertical import SIZE
from bayes_stlcm.prediction.export import safe_names

MOST_TIMES = 4  # panels in one figure


def check_grid(grid: Grid) -> None:
    """Refuse a grid that has no section, before it is predicted."""
    if grid.depths is None:
        raise InputError("--section needs data with depth. Fit them with --depth COLUMN.")
    if grid.depths.size < 2:
        raise InputError("--section needs two or more depths. Give them with --depths, as in --depths 2,4,6.")


def write_sections(maps: xr.Dataset, fit: "st.Fit", arguments: Namespace, look: dict[str, Any]) -> list[Path]:
    """A figure of each variable's mean, with a panel for each of a few evenly chosen times."""
    pictures = Pictures(look["breaks"], look["limit_line"], look["measured"], look["names"])
    times = first_to_last(maps.sizes["time"], MOST_TIMES)
    written = []
    for variable, safe in safe_names(maps["variable"].values).items():
        options = pictures.options(maps, variable, "mean")
        del options["ticks"]  # which are those of a map's axes
        options |= {"data": fit, "boundary": arguments.boundary, "distance": arguments.distance}
        axes = blank(times.size, 1, SIZE)
        for ax, time in zip(axes[:, 0], times, strict=True):
            st.plots.section(maps.isel(time=[time]), variable, arguments.section, ax=ax, **options)
        written.append(save(axes, Path(arguments.out, f"{safe}_section.{look['figure_format']}"), provenance(maps)))
    return written
