"""The data's covariates at other places and times: from the stations' record, or else from a raster."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data, stations_of
from bayes_stlcm.data.raster import HeldRaster
from bayes_stlcm.data.record import CovariateRecord, changes_in_time
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.readers.applying.covariates import classes_of, folded_class
from bayes_stlcm.readers.applying.depths import far_depths
from bayes_stlcm.readers.cells.units import is_unit, unit_of
from bayes_stlcm.readers.gridded.fields import Field
from bayes_stlcm.readers.gridded.fixed import fixed_values, with_fixed
from bayes_stlcm.readers.gridded.rasters import Raster, require_some, values_at
from bayes_stlcm.readers.table import determines, firsts, groups

Targets = TypeVar("Targets", Grid, Points)


def covariates_at(
    data: Data, names: Collection[str], xy: np.ndarray, t: np.ndarray, *, partial: bool = False
) -> dict[str, np.ndarray]:
    """These covariates of ``data``, shape (n,), at places ``xy`` (n, 2 or 3) and times ``t`` (n,); NaN where unknown.

    A time for which a raster has no layer is refused, unless the result may be ``partial``.
    """
    found = {name: at_stations(data, name, xy, t) for name in names}
    for source, raster in data.rasters.items():
        wanted = [name for name in classes_of(source, names) or [source] if name in found]
        lacking = np.isnan(found[wanted[0]]) if wanted else np.zeros(0, dtype=bool)
        if lacking.any():
            sampled = from_raster(data, source, raster, xy[lacking], t[lacking], paired=True, partial=partial)
            for name in wanted:
                found[name][lacking] = sampled[name]
    for source, text in data.fixed.items():
        for name, value in fixed_values(data, source, text).items():
            if name in found:
                found[name] = np.where(np.isnan(found[name]), value, found[name])
    return found


def is_changing(data: Data, name: str) -> bool:
    """Whether the covariate is known to change in time."""
    return name in data.record.covariates or changes_in_time(data.site, data.covariates[name])


def at_stations(data: Data, name: str, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
    """A covariate (n,) where the places (n, 2 or 3) and times (n,) are the stations' own; else NaN."""
    if name == data.frame.depth:
        return xy[:, 2].copy()
    if name not in data.covariates:
        return np.full(len(xy), np.nan)
    results = data.joined()[0]
    if not is_changing(data, name):
        by_site = pd.Series(results.covariates[name]).groupby(results.site).first()
        always = CovariateRecord(data.xy, by_site.index.to_numpy(), np.zeros(by_site.size), {name: by_site.to_numpy()})
        return _at_any_depth(data, always, name, xy, np.zeros(len(xy)))
    measured = _at_any_depth(data, CovariateRecord(data.xy, results.site, results.t, results.covariates), name, xy, t)
    return np.where(np.isnan(measured), _at_any_depth(data, data.record, name, xy, t), measured)


def recorded_at(data: Data, record: CovariateRecord, name: str, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
    """What a ``record`` in the frame of ``data`` has (n,) at these places and times, to within rounding; else NaN."""
    evened = replace(record, xy=data.evened(record.xy))
    return evened.at(name, data.evened(xy), t, 1e-7 * data.extent, 1e-7 * data.step)


def _at_any_depth(data: Data, record: CovariateRecord, name: str, xy: np.ndarray, t: np.ndarray) -> np.ndarray:
    """As ``recorded_at``. What the record shows to be the same at all of a station's depths holds at others too."""
    if name not in record.covariates:
        return np.full(len(xy), np.nan)
    found = recorded_at(data, record, name, xy, t).copy()
    lacking = np.isnan(found)
    if data.frame.depth is None or not lacking.any():
        return found
    station, known = stations_of(record.xy), np.isfinite(record.covariates[name])
    profile = groups(station[record.place], record.t)
    if determines(profile[known], record.place[known]) or changes_in_time(profile, record.covariates[name]):
        return found
    flat = replace(record, xy=record.xy[firsts(station)] * [1, 1, 0], place=station[record.place])
    found[lacking] = recorded_at(data, flat, name, xy[lacking, :3] * [1, 1, 0], t[lacking])
    return found


def from_raster(
    data: Data, name: str, raster: HeldRaster, xy: np.ndarray, t: np.ndarray, *, paired: bool, partial: bool = False
) -> dict[str, np.ndarray]:
    """A covariate in the unit of ``data``, or the indicator of each class. Shapes as from ``values_at``."""
    indicators = classes_of(name, data.covariates)
    with raster.open(name, data.frame) as field:
        if not indicators and name in data.covariates and (raster.classes or field.labels and raster.classes is None):
            raise InputError(f"The raster of {name!r} holds classes, but the data's {name} is a number. Give numbers.")
        values = values_at(field, data.frame, xy, t, paired=paired, classes=bool(indicators), partial=partial)
    if field.stamps is not None and not field.changes and name in data.covariates and is_changing(data, name):
        _check_lone_layer(data, field, t)
    if indicators:
        return _indicators(name, values, class_names(raster, field, values), indicators)
    return {name: in_unit(name, values, field.unit, data.covariate_units.get(name, ""))}


def _check_lone_layer(data: Data, field: Field, t: np.ndarray) -> None:
    if data.frame.clock.unit is None or field.stamps is None:
        return
    if np.abs(data.frame.clock.encode(field.stamps) - data.frame.clock.starts(t)).max() >= data.step:
        warn_of_input(
            f"The covariate {field.name!r} changes in time, but its raster has one layer, of {field.stamps[0]}, "
            "which stands for other times too. Give a layer for every time."
        )


def class_names(raster: HeldRaster, field: Field, codes: np.ndarray) -> dict[float, str]:
    """The class of each code that occurs: as the user or the file names it, or else the code itself."""
    given = raster.classes if isinstance(raster.classes, Mapping) else {}
    names = {}
    for code in np.unique(codes[np.isfinite(codes)]).tolist():
        stated = (field.labels or {}).get(code, f"{code:.15g}")
        names[code] = str(given.get(code, stated))
    return names


def _indicators(
    name: str, codes: np.ndarray, classes: Mapping[float, str], indicators: list[str]
) -> dict[str, np.ndarray]:
    fitted = [indicator.partition("=")[2] for indicator in indicators]
    members = [[code for code, text in classes.items() if folded_class(text) == folded_class(kind)] for kind in fitted]
    known = np.isin(codes, sum(members, []))
    unknown = np.isfinite(codes) & ~known
    if unknown.any():
        others = listing(dict.fromkeys(classes[code] for code in np.unique(codes[unknown]).tolist()))
        cure = (
            f"The stations have: {listing(fitted, 12)}. Give each code one of those with "
            f"st.Raster(source, classes={{code: name}}) or --classes {name}=CODE:NAME,…"
        )
        if not known.any():
            raise InputError(f"No station has the classes of {name!r} that the raster has there ({others}). {cure}")
        warn_of_input(
            f"{percent(unknown.mean())} of the targets lie in a class of {name!r} that no station has ({others}), "
            f"and get no prediction. {cure}"
        )
    return {
        indicator: np.where(known, np.isin(codes, member), np.nan)
        for indicator, member in zip(indicators, members, strict=True)
    }


def in_unit(name: str, values: np.ndarray, given: str, wanted: str) -> np.ndarray:
    """A covariate's ``values`` in the ``wanted`` unit. Where either unit is not stated, they stay."""
    old, new = unit_of(given), unit_of(wanted)
    if not given or not wanted or old == new:
        return values
    if old.kind == new.kind:
        return (old.scale * values + old.shift - new.shift) / new.scale
    problem = f"The covariate {name!r} is given in {given}, but the data have it in {wanted}."
    if is_unit(given) and is_unit(wanted):
        raise InputError(f"{problem} Convert it.")
    warn_of_input(f"{problem} One of these units is not known, so nothing was converted. Check that they are the same.")
    return values


def like_held(data: Data, name: str, source: object) -> Raster:
    """Another file for a covariate, such as tomorrow's run, with the field and classes of the one in ``data``."""
    raster = Raster.of(name, source)
    held = data.rasters.get(name)
    if held is None or isinstance(source, Raster):
        return raster
    return replace(raster, field=held.field, classes=held.classes)


def on_grid(data: Data, name: str, raster: HeldRaster, grid: Grid) -> dict[str, np.ndarray]:
    """As ``from_raster``, with arrays of shape (1 or nt, ny, nx)."""
    sampled = from_raster(data, name, raster, grid.xy, grid.t, paired=False)
    require_some(name, next(iter(sampled.values())), data.frame, grid.xy)
    return {column: values.reshape(-1, grid.y.size, grid.x.size) for column, values in sampled.items()}


def completed(targets: Targets, data: Data) -> Targets:
    """``targets`` with the covariates that they lack and of which ``data`` hold a raster or a fixed value."""
    for name, text in data.fixed.items():
        columns = classes_of(name, data.covariates) or [name]
        if any(column in targets.covariates for column in columns):
            continue
        if isinstance(targets, Grid):
            targets = with_fixed(targets, data, name, text)  # type: ignore[assignment]
        else:
            found = covariates_at(data, columns, targets.xy, targets.t)
            targets = replace(targets, covariates={**targets.covariates, **found})
    added: dict[str, np.ndarray] = {}
    for name, raster in data.rasters.items():
        lacking = [column for column in classes_of(name, data.covariates) or [name] if column not in targets.covariates]
        if not lacking or classes_of(name, targets.covariates):
            continue
        if isinstance(targets, Grid):
            added |= on_grid(data, name, raster, targets)
        else:
            added |= covariates_at(data, lacking, targets.xy, targets.t)
    return replace(targets, covariates={**added, **targets.covariates}) if added else targets


def percent(share: float) -> str:
    """A share for a message, never rounded to nothing."""
    return f"{100 * share:.0f} %" if share >= 0.01 else f"{100 * share:.1g} %"


def check_ranges(targets: Grid | Points, data: Data, names: Collection[str]) -> None:
    """Warn of depths and covariates beyond the fitted range by more than half its width, or tiny beside it."""
    depths = targets.depths if isinstance(targets, Grid) else targets.xy[:, 2:]
    if data.frame.depth and depths is not None and (words := far_depths(depths, data)):
        warn_of_input(f"The targets' {words}; if they are right, the predictions there are extrapolations.")
    for name in (name for name in names if name in targets.covariates and name != data.frame.depth):
        fitted, values = data.covariates[name], np.asarray(targets.covariates[name], dtype=float)
        values = values[np.isfinite(values)]
        if not values.size:
            continue
        low, high = np.nanmin(fitted), np.nanmax(fitted)
        far = np.mean(np.abs(values - (low + high) / 2) > high - low) if low < high else 0.0
        ranges = f"they run from {values.min():.4g} to {values.max():.4g}, and the data from {low:.4g} to {high:.4g}"
        if far:
            warn_of_input(
                f"At {percent(far)} of the targets, the covariate {name!r} lies far outside the range that was "
                f"fitted: {ranges}. Check its unit; if that is right, the predictions there are extrapolations."
            )
        elif 0 < np.abs(values).max() < 1e-3 * np.nanmedian(np.abs(fitted)):
            warn_of_input(
                f"At 100 % of the targets, the covariate {name!r} is a thousandth or less of what was fitted: "
                f"{ranges}. Check its unit."
            )
