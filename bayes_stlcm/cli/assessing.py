"""The steps of ``stlcm assess``."""

import shlex
import sys
import warnings
from argparse import Namespace
from collections import Counter
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.assessment.assessing import Options, assessment
from bayes_stlcm.assessment.request import Request, request_of
from bayes_stlcm.assessment.statistics import limits_of_steps
from bayes_stlcm.boundaries import Boundary
from bayes_stlcm.cli.rasters import rasters
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError, InputWarning
from bayes_stlcm.observation.study import Study
from bayes_stlcm.plots.numerals import Figures
from bayes_stlcm.prediction.export import safe_names
from bayes_stlcm.prediction.summaries import marked_time_labels, variable_of
from bayes_stlcm.prediction.zones import Zones

USUAL_VALUES = 3e6  # of a draw: on a default grid, and at most at the stations
FEWEST_NODES, MOST_NODES = 20, 80  # along the longer side of a default grid
MOST_STEPS = 1_000_000
MAP_FLAGS = ("resolution", "bounds", "depths", "boundary", "weights", "breaks", "limit_line", "measured")
GRID_FLAGS = ("start", "end", *MAP_FLAGS)
FILE_FLAGS = ("--out", "--at", "--zones", "--weights", "--boundary", "--standard", "--stations", "--layout")
NAMED_FILE_FLAGS = ("--covariate",)


def is_table(source: str) -> bool:
    """Whether the command was given observations in place of a saved fit."""
    path = Path(source)
    if path.suffix == ".nc" or not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(4) != b"\x89HDF"


def table_in(arguments: Namespace, reading: dict[str, Any]) -> Data:
    """The observations, read with these options."""
    data = st.read_data(arguments.source, **reading)
    print(data, flush=True)
    return data


def quick_fit(arguments: Namespace, data: Data) -> "st.Fit":
    """A fit to the command's table, which is saved beside the results."""
    columns = [name.strip() for name in (arguments.covariates or "").split(",") if name.strip()]
    covariates = dict.fromkeys(columns) | rasters(arguments)
    fit = st.fit(data, covariates=covariates, quick=True, seed=arguments.seed, progress=not arguments.quiet)
    Path(arguments.out).mkdir(parents=True, exist_ok=True)
    fit.save(Path(arguments.out, "fit.nc"))
    print(fit, flush=True)
    return fit


def request_in(arguments: Namespace, study: Study) -> Request:
    """What the flags ask for."""
    statistics = dict(arguments.statistic or ())
    if len(statistics) < len(arguments.statistic or ()):
        raise InputError("Two statistics have the same name. Give each its own.")
    period: Any = arguments.period or ("year" if study.data.frame.clock.unit else "all")
    return request_of(arguments.standard or statistics, dict(arguments.threshold or ()), study, period)


def files_of(request: Request) -> list[str]:
    """The outputs that could have the name of an input."""
    tables = [f"{kind}.{suffix}" for kind in ("zones", "places") for suffix in ("csv", "geojson")]
    return ["report.html", "maps.nc", *tables, *(f"{safe}_mean.tif" for safe in safe_names(request.names).values())]


def check_flags(arguments: Namespace, data: Data, request: Request) -> None:
    """Refuse now what would otherwise be refused after the draws."""
    for name in GRID_FLAGS if arguments.at else ():
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} is for a grid, and --at gives other targets. Drop one.")
    for name in MAP_FLAGS if arguments.gaps == "skip" else ():
        if getattr(arguments, name):
            raise InputError(f"--{name.replace('_', '-')} is for a map, and --gaps skip makes none. Drop one.")
    for name, _ in [*(arguments.breaks or ()), *(arguments.limit_line or ())]:
        variable_of(request.names, name)
    if arguments.boundary:
        Boundary.read(arguments.boundary, data.frame.crs)
    if arguments.zones:
        Zones.read(arguments.zones, data.frame.crs)
    if not arguments.at:
        times = _times(arguments, data)
        if arguments.gaps == "draw" and (arguments.depths or data.frame.depth):
            st.grid(data, times[:1], depths=arguments.depths, shape=(2, 2))
    _options(arguments).check()


def in_folds(arguments: Namespace, fit: "st.Fit", request: Request) -> pd.DataFrame | None:
    """The report's test, if it is not the default one."""
    if arguments.folds is None:
        return None
    limits = limits_of_steps([statistic.definition for statistic in request.statistics], fit.data)
    return st.cross_validate(fit, folds=arguments.folds, level=arguments.level, thresholds=limits, seed=arguments.seed)


def results_of(arguments: Namespace, fit: "st.Fit", request: Request) -> dict[str, xr.Dataset]:
    """Those of the "maps", the "zones" and the "places" that there are."""
    data, options = fit.data, _options(arguments)
    if arguments.at or arguments.gaps == "skip":
        targets = arguments.at or _station_targets(data, _times(arguments, data))
        found = assessment(fit, targets, request, arguments.zones, arguments.weights, options)._asdict()
        return {kind: result for kind, result in found.items() if result is not None}

    times = _times(arguments, data)
    grid = st.grid(data, times, covariates=rasters(arguments), **_grid_options(arguments, data, len(times)))
    nodes = " × ".join(str(along.size) for along in reversed(grid.axes.values()))
    print(f"Drawing {nodes} nodes at {len(times):,} times, {arguments.draws} times.", flush=True)
    maps, zones = assessment(fit, grid, request, arguments.zones, arguments.weights, options)
    results = {"maps": maps} if zones is None else {"maps": maps, "zones": zones}
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the map has given the same ones
            results["places"] = assessment(fit, _station_targets(data, times), request, None, None, options).places
    except InputError as error:
        print(f"The stations were not assessed. {error}", file=sys.stderr)
    return results


def beside_the_map(arguments: Namespace, results: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The stations' and the zones' own results, as ``interactive`` takes them."""
    shown = {"zones": results["zones"]} if arguments.zones else {}
    if "official" in results.get("places", ()):
        shown["measured"] = results["places"]
    return shown


def summary(results: dict[str, xr.Dataset]) -> str:
    """The periods, the range of each statistic's means, and the stations' verdicts."""
    first = next(iter(results.values()))
    periods = marked_time_labels(first)
    lines = [f"Assessed: {' to '.join(dict.fromkeys([periods[0], periods[-1]]))}. Method: {first.attrs['method']}."]
    lines += [f"  note: {note}" for note in first.attrs.get("notes", "").splitlines()]
    for kind, result in results.items():
        for name in result["variable"].values:
            means = result["mean"].sel(variable=name)
            span = Figures.of(result, name).span(means.min().item(), means.max().item())
            lines.append(f"  {kind}, {means['label'].item()}: {span} {means['units'].item()}".rstrip())
            if "verdict" in means.coords and (verdicts := Counter(filter(None, means["verdict"].values.ravel()))):
                lines[-1] += f"; officially, {', '.join(f'{words}: {count}' for words, count in verdicts.items())}"
        if "warning" in result.attrs:
            lines.append(f"  {kind}, warning: {result.attrs['warning']}")
    return "\n".join(lines)


def _options(arguments: Namespace) -> Options:
    return Options(
        arguments.draws, arguments.level, arguments.noise, arguments.seed, arguments.gaps, not arguments.quiet
    )


def _times(arguments: Namespace, data: Data) -> np.ndarray | pd.DatetimeIndex:
    """The data's time steps that start from --start to --end; by default those of the record."""
    recorded = data.joined()[0].t
    opening = data.frame.clock.starts(recorded)
    first = opening.min() if arguments.start is None else data.frame.clock.instant(arguments.start)
    last = opening.max() if arguments.end is None else data.frame.clock.instant(arguments.end, last=True)
    low = np.ceil((first - opening.min()) / data.step - 1e-9)
    high = np.floor((last - opening.min()) / data.step + 1e-9)
    if not 0 <= high - low < MOST_STEPS:
        raise InputError(f"From --start to --end are {high - low + 1:,.0f} time steps. Give 1 to {MOST_STEPS:,}.")
    return data.frame.clock.decode(recorded.min() + data.step * np.arange(low, high + 1))


def _grid_options(arguments: Namespace, data: Data, steps: int) -> dict:
    """For ``st.grid``. By default it holds the stations and the zones, and is coarser for many times or depths."""
    options = {"bounds": arguments.bounds, "depths": arguments.depths}
    extent = 1.1 * np.ptp(data.plane, axis=0).max()
    if arguments.bounds is None and arguments.zones:
        corners = shapely.get_coordinates(Zones.read(arguments.zones, data.frame.crs).shapes)
        given = data.frame.unproject(np.vstack([corners, data.plane]))
        options["bounds"] = (*given.min(axis=0), *given.max(axis=0))
    if options["bounds"] is not None:
        west, south, east, north = options["bounds"]
        extent = np.ptp(data.frame.project([west, east], [south, north]), axis=0).max()
    layers = np.unique(arguments.depths or data.xy[:, 2:]).size or 1
    nodes = np.clip(np.sqrt(USUAL_VALUES / steps / layers / len(data.variables)), FEWEST_NODES, MOST_NODES)
    usual = float(f"{extent / nodes:.2g}") or None
    return options | {"resolution": usual if arguments.resolution is None else arguments.resolution}


def _station_targets(data: Data, times: np.ndarray | pd.DatetimeIndex) -> pd.DataFrame:
    """Every station at each of its depths and at every time, also each of several at one place."""
    named = [(name, site) for site, joint in enumerate(data.stations) for name in data.members.get(joint, [joint])]
    names, sites = map(list, zip(*named, strict=True))
    if len(sites) * len(times) > USUAL_VALUES:
        raise InputError(f"They are {len(sites):,}, at {len(times):,} times. List some of them with --at.")
    rows = pd.MultiIndex.from_product([names, times], names=["station", data.frame.time]).to_frame(index=False)
    places = np.repeat(data.frame.unproject(data.xy[sites]), len(times), axis=0)
    return rows.assign(**dict(zip(data.frame.axes, places.T, strict=True)))


def quoted_command(arguments: Namespace) -> str:
    """The command as it was typed, but with files by their names alone."""
    words: list[str] = []
    for word in arguments.words:
        words += word.split("=", 1) if word.startswith("--") else [word]
    quoted = []
    for before, word in zip(["", *words], words, strict=False):
        if before in NAMED_FILE_FLAGS:
            name, _, path = word.partition("=")
            word = f"{name}={PurePath(path).name}"
        elif before in FILE_FLAGS or word == arguments.source:
            word = PurePath(word).name or "."
        quoted.append(word)
    return shlex.join(["stlcm", *quoted])
