"""Writing an assessment: maps, tables and the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.statistics import limits_of_steps
from bayes_stlcm.assessment.tables import require_assessment, write_table
from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.provenance import checksum
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, check_writable, write_text
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.assessment.pictures import Atlas
from bayes_stlcm.plots.assessment.report import Report, assessed_variables
from bayes_stlcm.plots.assessment.worth import lack_of_skill, trials_of
from bayes_stlcm.plots.captions import by_variable
from bayes_stlcm.plots.folder import write_maps
from bayes_stlcm.validation.baseline import inverse_distance
from bayes_stlcm.validation.comparison import BASELINE
from bayes_stlcm.validation.holdout import cross_validate
from bayes_stlcm.validation.scoring import check_table

KINDS = {"maps": "y", "zones": "zone", "places": "place"}


def write_assessment(
    fit: Fit,
    results: xr.Dataset | Sequence[xr.Dataset],
    folder: PathLike,
    *,
    held_out: pd.DataFrame | None = None,
    boundary: BoundarySource | None = None,
    command: str | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Path]:
    """Write an assessment's maps and tables, and ``report.html``: one page that needs no other file.

    The page opens with the finding and the stations' verdicts. It then holds the maps and zones, their skill at hidden
    stations, the data with what was dropped or suspected, the model in plain words, and how to repeat it.

    Parameters
    ----------
    fit : Fit
    results : xarray.Dataset, or a sequence of them
        From ``assess`` with this fit: at most one each for a grid, for zones and for a table of places.
    folder : path
    held_out : DataFrame, optional
        From ``cross_validate``. By default each station is left out in turn, beside inverse-distance weighting.
    boundary : optional
        As in ``mask``, for the maps.
    command : str, optional
        What repeats the work, to be quoted in the report.
    progress : bool
        Show a progress bar while stations are hidden, once that has taken some seconds.
    **options
        Those of ``write_maps`` for its pictures, such as ``breaks``.

    Returns
    -------
    list of Path
        The report first.
    """
    return write_with_caution(fit, results, folder, held_out, boundary, command, progress, options)[0]


def write_with_caution(
    fit: Fit,
    results: xr.Dataset | Sequence[xr.Dataset],
    folder: PathLike,
    held_out: pd.DataFrame | None,
    boundary: BoundarySource | None,
    command: str | None,
    progress: bool,
    options: dict[str, Any],
) -> tuple[list[Path], str]:
    """The files of ``write_assessment``; and if some map has no skill, the report's sentences on that."""
    folder, by_kind = Path(folder), _by_kind(fit, [results] if isinstance(results, xr.Dataset) else list(results))
    check_writable(folder, folder=True)
    if held_out is not None:
        check_table(held_out)
    if "zones" in by_kind and by_kind["zones"]["zone"].values.tolist() != ["all"]:
        options = {"zones": by_kind["zones"]} | options
    written = [folder / "report.html"]
    for kind, result in by_kind.items():
        if kind == "maps":
            options = options | {name: by_variable(options.get(name), result) for name in ("breaks", "limit_line")}
            written += write_maps(result, fit, folder, boundary=boundary, **options)
            continue
        for suffix in ("csv", "geojson"):
            written.append(folder / f"{kind}.{suffix}")
            write_table(result, written[-1])
    trials = trials_of(fit, by_kind.values(), progress)
    tests = _tests(fit, list(by_kind.values())) if held_out is None else {"this model": held_out}
    report = Report(fit, by_kind, trials, tests, Atlas(fit, by_kind, boundary, options), command)
    write_text(report.html(), written[0])
    return written, lack_of_skill(trials)


def _by_kind(fit: Fit, results: list[xr.Dataset]) -> dict[str, xr.Dataset]:
    for result in results:
        require_assessment(result)
        if result.attrs["data_sha256"] != checksum(fit.data):
            raise InputError("A result comes from other data than the fit's. Give the fit that was assessed.")
    found = {kind: result for kind, dim in KINDS.items() for result in results if dim in result.dims}
    if not found or len(found) < len(results):
        raise InputError("Give one to three results of st.assess: one each for a grid, for zones and for places.")
    return found


def _tests(fit: Fit, results: list[xr.Dataset]) -> dict[str, pd.DataFrame] | None:
    """The tables of the assessed variables' hidden values, by method; None if the results are measured ones alone."""
    if not any(result.attrs["draws"] for result in results):
        return None
    data, first = fit.data, results[0]
    if len(data.station_xy) < 2:
        return {}
    options = {"level": first.attrs["level"], "thresholds": limits_of_steps(first["definition"].values, data)}
    tests = {"this model": cross_validate(fit, **options)}
    if pd.Series(data.station).groupby(data.variable).nunique().max() > 1:
        tests[BASELINE] = inverse_distance(data, families=fit.study.observation.families, **options)
    variables = assessed_variables(fit, results)
    tests = {name: table[table["variable"].isin(variables)] for name, table in tests.items()}
    return {name: table for name, table in tests.items() if len(table)}
