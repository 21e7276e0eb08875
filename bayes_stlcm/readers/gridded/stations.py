"""Giving observations their covariates from rasters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.raster import HeldRaster
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.readers.applying.covariates import MAX_CLASSES, classes_of
from bayes_stlcm.readers.applying.descriptions import with_classes, with_classes_of
from bayes_stlcm.readers.gridded.covariates import at_stations, class_names, from_raster, in_unit, is_changing
from bayes_stlcm.readers.gridded.fields import Field
from bayes_stlcm.readers.gridded.fixed import fixed_text, is_fixed, refuse_as_covariate
from bayes_stlcm.readers.gridded.rasters import Raster, values_at


def with_rasters(data: Data, sources: Mapping[str, object]) -> Data:
    """``data`` with these rasters as covariates, in place of any columns of their names.

    A class or a number in the place of a raster keeps the stations' own column, and is ``fixed`` for other places.
    """
    for name, source in sources.items():
        if "=" in name or matching(name, [*data.variables, *data.frame.axes, data.frame.time]):
            raise InputError(
                f"A raster cannot be called {name!r}: that names a variable, a coordinate or a class. Choose another "
                "name, and the field of a NetCDF file with st.Raster(source, field=...) or --field."
            )
        if is_fixed(data, name, source):
            described = matching(name, list(data.descriptions))
            data = holding(with_classes(data, described) if described else data, {name: source})
        else:
            data = _with_raster(data, name, Raster.of(name, source))
    return data


def _with_raster(data: Data, name: str, raster: Raster) -> Data:
    results, side = data.joined()
    with raster.open(name, data.frame) as field:
        if raster.classes is None:
            raster = replace(raster, classes=_holds_classes(field, data))
        classes = bool(raster.classes)
        values = values_at(field, data.frame, data.xy[results.site], results.t, paired=True, classes=classes)
        _require_all(name, values, results)
        names = class_names(raster, field, values) if classes else None
    replaced = {matching(name, list(data.covariates)), *classes_of(name, data.covariates)}
    columns = {name: values} if names is None else _columns_of_classes(name, values, names)
    units = {column: unit for column, unit in data.covariate_units.items() if column not in replaced}
    if field.unit and not classes:
        units[name] = field.unit
    covariates = {column: known for column, known in results.covariates.items() if column not in replaced}
    recorded = {column: known for column, known in data.record.covariates.items() if column not in replaced}
    data = replace(
        results,
        covariates=covariates | columns,
        covariate_units=units,
        record=replace(data.record, covariates=recorded),
        rasters={**data.rasters, name: raster},
    ).censor(side)
    return _with_record(data, name, raster) if field.changes else data


def _holds_classes(field: Field, data: Data) -> bool:
    """Whether the source says so, or has only a few whole numbers at the stations. Heights have one for each."""
    if field.labels is not None:
        return True
    if not field.whole or field.changes:
        return False
    codes = values_at(field, data.frame, data.xy, data.t[:1], classes=True)
    count = np.unique(codes[np.isfinite(codes)]).size
    if not 1 < count <= min(len(data.station_xy) / 2, MAX_CLASSES):
        return False
    warn_of_input(
        f"The raster of {field.name!r} has only {count} whole numbers at the stations, and is taken as classes. "
        f"Confirm or deny that with st.Raster(source, classes=True or False), or --classes {field.name}=yes or no."
    )
    return True


def _columns_of_classes(name: str, codes: np.ndarray, names: Mapping[float, str]) -> dict[str, np.ndarray]:
    classes = sorted(set(names.values()), key=str.casefold)
    if not 1 < len(classes) <= MAX_CLASSES:
        raise InputError(
            f"The stations lie in {len(classes):,} of the classes of {name!r} ({listing(classes)}), and a fit takes 2 "
            f"to {MAX_CLASSES}. Leave it out, or merge codes with st.Raster(source, classes={{code: name}})."
        )
    return {
        f"{name}={kind}": np.isin(codes, [code for code in names if names[code] == kind]).astype(float)
        for kind in classes
    }


def _require_all(name: str, values: np.ndarray, results: Data) -> None:
    empty = np.isnan(values)
    if empty.any():
        stations = dict.fromkeys(results.stations[i] for i in np.unique(results.site[empty]))
        raise InputError(
            f"The raster of {name!r} has no value for {empty.sum():,} of {empty.size:,} results, at the stations "
            f"{listing(stations)}. Fill its empty cells, or leave those rows out. If it is in other coordinates, "
            "read the data with --crs."
        )


def _with_record(data: Data, name: str, raster: HeldRaster) -> Data:
    """Keep a changing raster at the stations for all times of the record, for a saved fit to fill its gaps."""
    results = data.joined()[0]
    times = results.lattice.t if results.lattice else np.unique(results.t)
    if times.size * len(data.xy) <= 50 * len(results):
        site, t = np.tile(np.arange(len(data.xy)), times.size), np.repeat(times, len(data.xy))
    else:  # moving sensors, whose places have no series
        site, t = results.site, results.t
    sampled = from_raster(data, name, raster, data.xy[site], t, paired=True, partial=True)
    return replace(data, record=data.record.with_occasions(data.xy, site, t, sampled))


def holding(data: Data, sources: Mapping[str, object]) -> Data:
    """``data`` with rasters, or one class or number, for covariates that they have, at other places and times."""
    known = list(dict.fromkeys(column.partition("=")[0] for column in data.covariates))
    rasters, fixed = dict(data.rasters), dict(data.fixed)
    for name, source in sources.items():
        if (column := matching(name, known)) is None:
            raise InputError(f"The fit has no covariate {name!r} (it has: {listing(known) or 'none'}). Leave it out.")
        refuse_as_covariate(data, column)
        if is_fixed(data, column, source):
            fixed[column] = fixed_text(data, column, source)
            rasters.pop(column, None)
        else:
            rasters[column] = Raster.of(name, source)
            fixed.pop(column, None)
    return replace(data, rasters=rasters, fixed=fixed)


def in_covariate_units(data: Data, like: Data) -> Data:
    """``data`` with their covariates in the units of ``like``, where both state one."""
    for name, given in data.covariate_units.items():
        wanted = like.covariate_units.get(matching(name, list(like.covariate_units)) or "", given)
        if wanted == given:
            continue
        results, side = data.joined()
        recorded = data.record.covariates.get(name, np.zeros(0))
        values = in_unit(name, np.append(results.covariates[name], recorded), given, wanted)
        record = data.record
        if name in record.covariates:
            record = replace(record, covariates={**record.covariates, name: values[len(results) :]})
        covariates = {**results.covariates, name: values[: len(results)]}
        units = {**data.covariate_units, name: wanted}
        data = replace(results, covariates=covariates, record=record, covariate_units=units).censor(side)
    return data


def supplied(data: Data, like: Data) -> Data:
    """``data`` with the rasters of ``like``, and with those of its covariates that they lack, where these are known.

    They also gain what ``like`` knows of its stations and of its table.
    """
    descriptions = {
        column: {**like.descriptions.get(column, {}), **data.descriptions.get(column, {})}
        for column in (*like.descriptions, *data.descriptions)
    }
    data = replace(data, descriptions=descriptions, fixed=data.fixed or like.fixed, layout=data.layout or like.layout)
    if not like.covariates:
        return data
    data = with_classes_of(data, like)
    rasters = {**like.rasters, **data.rasters}
    results, side = data.joined()
    covariates = dict(results.covariates)
    xy = data.xy[results.site]
    same_frame = replace(data.frame, clock=replace(data.frame.clock, step=like.frame.clock.step)) == like.frame
    for name in like.covariates if same_frame else ():
        if name in covariates or _has_other_classes(data, name):
            continue
        if np.isfinite(values := at_stations(like, name, xy, results.t)).all():
            covariates[name] = values
    units = {name: unit for name, unit in like.covariate_units.items() if name not in results.covariates}
    record = data.record if data.record or not same_frame else like.record
    sampled = []
    # The classes and units are those of ``like``, and the coordinates those of ``data``.
    guide = replace(like, frame=data.frame)
    for name, raster in like.rasters.items():
        columns = classes_of(name, like.covariates) or [name]
        if _has_other_classes(data, columns[0]):
            continue
        lacking = np.isnan(covariates.get(columns[0], np.full(len(results), np.nan)))
        if lacking.any():
            for column, values in from_raster(
                guide, name, raster, xy[lacking], results.t[lacking], paired=True
            ).items():
                covariates[column] = covariates.get(column, np.full(len(results), np.nan)).copy()
                covariates[column][lacking] = values
            _require_all(name, covariates[columns[0]], results)
            sampled += [name] if is_changing(like, columns[0]) else []
    units = {name: unit for name, unit in units.items() if name in covariates} | dict(data.covariate_units)
    data = replace(results, covariates=covariates, covariate_units=units, record=record, rasters=rasters).censor(side)
    for name in sampled:
        data = _with_record(data, name, like.rasters[name])
    return data


def _has_other_classes(data: Data, indicator: str) -> bool:
    """Whether ``data`` have the column of classes of an ``indicator``, but not this class."""
    return indicator not in data.covariates and bool(classes_of(indicator.partition("=")[0], data.covariates))
