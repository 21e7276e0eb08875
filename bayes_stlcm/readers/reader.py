"""Reading observations as people save them."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayes_stlcm.data.frame import Clock
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.clocks import JITTER, make_clock, on_clock
from bayes_stlcm.readers.applying.covariates import classes_of, is_time
from bayes_stlcm.readers.applying.locating import Located, locate
from bayes_stlcm.readers.applying.places import check_strays
from bayes_stlcm.readers.applying.results import Results
from bayes_stlcm.readers.applying.sites import in_plane, make_frame, make_sites
from bayes_stlcm.readers.applying.variables import read_contents
from bayes_stlcm.readers.cells.names import named
from bayes_stlcm.readers.cells.units import is_unit, unit_of
from bayes_stlcm.readers.checking.degenerate import check_variables, merge_repeats
from bayes_stlcm.readers.options import Options, ReadOptions, Source
from bayes_stlcm.readers.origin import with_origin
from bayes_stlcm.readers.table import Notes, counted, groups, rows


def read_data(source: "Source | Data", **options: Unpack[ReadOptions]) -> Data:
    """Read observations: long or wide, or with a column per station.

    Parameters
    ----------
    source : path, list of paths, DataFrame, GeoDataFrame, xarray object or Data
        A path names a file, a folder, a zip archive or a pattern such as ``"data/*.csv"``. A file may be text (also
        gzipped), a workbook (.xlsx, .xls, .ods), Parquet, NetCDF or GSLib.
    variables : sequence of str, optional
        The variables to read, in this order. By default every numeric column that changes within a station.
    covariates : sequence of str, optional
        Columns to read as covariates: numbers, true or false, classes, the coordinates or the time. Numeric
        station attributes are read as such in any case.
    stations : path or DataFrame, optional
        A separate table of station names, coordinates and attributes, or of sensors with their variables.
    station, x, y, lon, lat, time, variable_column, value_column : str, optional
        Columns whose names are not the usual ones. ``time`` may list several, such as ``["date", "hour"]``.
    crs : str, int or pyproj.CRS, optional
        The reference system of ``x`` and ``y``, or the one to project ``lon`` and ``lat`` to.
    variable_name : str, optional
        What a table with a column per station measures.
    sheet, encoding, separator, decimal, date_order, date_format, timezone : str, optional
        How the file is written, where that cannot be told from it.
    missing : sequence, optional
        Further codes for a missing value. "none" keeps numbers such as -999.
    valid : sequence, optional
        The flags of valid values. Values with another flag are dropped; "all" keeps them.
    censored : {"keep", "drop", "half", "limit"}, default "keep"
        What becomes of values such as "<0.5". Those that are kept go to ``Data.censored``.
    duplicates : {"refuse", "mean", "drop"}, optional
        What becomes of different values for one station, variable and time. By default a few are replicates,
        and a table that is mostly repeats is refused.

    Returns
    -------
    Data
        Its ``notes`` say what was dropped, merged or assumed. Dropped values also raise a ``DataWarning``.
    """
    chosen, notes = Options.of(options), Notes()
    if isinstance(source, Data):
        data = _select(source, chosen)
        if idle := sorted({name for name, own in options.items() if own is not None} - {"variables", "covariates"}):
            notes.loss(f"The data are read already, so {listing(idle)} had no effect. Read the table again instead.")
    else:
        data = with_origin(_read(source, chosen, notes, None), source, chosen.stations)
        check_variables(data)
    notes.warn()
    return data


def read_like(source: "Source | Data", data: Data, **options: Unpack[ReadOptions]) -> Data:
    """Read further observations, such as a test set, in the plane, clock, units and variable order of ``data``.

    Parameters
    ----------
    source : path, DataFrame, GeoDataFrame, xarray object or Data
        It may lack some variables. A station of ``data`` needs no coordinates.
    data : Data
    **options
        As for ``read_data``.

    Returns
    -------
    Data
    """
    notes = Notes()
    other = (
        _recast(source, data, notes) if isinstance(source, Data) else _read(source, Options.of(options), notes, data)
    )
    notes.warn()
    return with_origin(other, source, options.get("stations"))


def _recast(source: Data, like: Data, notes: Notes) -> Data:
    """``source`` in the frame of ``like``. Each value is read as its own position, so that all it carries follows."""
    source = _in_units(source, like, notes)
    wanted, given = ({name for name in own.covariates if "=" in name} for own in (like, source))
    if source.frame == like.frame and source.variables == like.variables and wanted == given:
        return source
    frame, (whole, side) = source.frame, source.joined()
    table = replace(whole, values=np.arange(len(whole), dtype=float)).to_frame()
    for column in {name.partition("=")[0] for name in wanted}:
        if own := classes_of(column, source.covariates):
            names = np.array([name.partition("=")[2] for name in own], dtype=object)
            marks = table[own].to_numpy()
            table = table.drop(columns=own).assign(**{column: np.where(marks.max(1) > 0, names[marks.argmax(1)], "")})
    axes = {"x": frame.x, "y": frame.y, "crs": frame.datum or 4326 if frame.geographic else frame.crs}
    options = Options.of({"time": [frame.time], "missing": "none", "duplicates": "refuse", **axes})
    other = _read(table, options, notes, like)
    order = other.values.astype(np.int64)
    replicates, outvoted = (own.among(order, len(whole)) for own in (whole.replicates, whole.outvoted))
    return replace(other, values=whole.values[order], replicates=replicates, outvoted=outvoted).censor(side[order])


def _in_units(source: Data, like: Data, notes: Notes) -> Data:
    """``source`` in the units of ``like``, where both state one that is known."""
    for a, name in enumerate(source.variables):
        given, wanted = source.units.get(name, ""), like.units.get(matching(name, like.variables) or "", "")
        old, new = unit_of(given), unit_of(wanted)
        if old == new or not (is_unit(given) and is_unit(wanted)):
            continue
        if old.kind != new.kind:
            raise InputError(f"{name} is in {given}, but the data have it in {wanted}. Convert it, or leave it out.")
        own = source.joined()[0].variable == a
        source = source.rescaled(np.where(own, old.scale / new.scale, 1), own * (old.shift - new.shift) / new.scale)
        notes.add(f"{name}: converted {counted(own.sum(), 'value')} from {given} to {wanted}.")
        source = replace(source, units={**source.units, name: wanted}, notes=(*source.notes, notes.lines[-1]))
    return source


def _select(data: Data, options: Options) -> Data:
    axes = [data.frame.x, data.frame.y]
    for name in options.covariates:
        if classes_of(name, data.covariates) or is_time(name, data.frame.time, list(data.covariates)):
            continue
        column = matching(name, [*data.covariates, *axes])
        if column is None:
            raise InputError(
                f"--covariates names {name!r}, which the data lack (they have: {listing([*data.covariates, *axes])}). "
                f"Read the table again with covariates=[{name!r}]."
            )
        if column not in data.covariates:
            whole, side = data.joined()
            values = data.frame.unproject(data.xy)[whole.site, axes.index(column)]
            data = replace(whole, covariates={**whole.covariates, column: values}).censor(side)
    wanted = [named(name, data.variables, "variables") for name in options.variables]
    return data.select(wanted) if wanted and tuple(wanted) != data.variables else data


def _read(source: Source, options: Options, notes: Notes, like: Data | None) -> Data:
    located = locate(source, options, notes, like)
    contents = read_contents(located, options, notes, like)
    # A variable that was never detected gives nothing to fit, but a test set may well hold one.
    held = {name: own for name, own in contents.variables.items() if like or not own.side.all()}
    usable, whole = _usable_rows(located, held, notes)
    held = held if whole else {name: own.take(usable[own.at]) for name, own in held.items()}
    held = {name: own for name, own in held.items() if (own.at.size if like else not own.side.all())}
    empty = [name for name in contents.variables if name not in held]
    if like is None and options.variables and empty:
        raise InputError(f"{listing(empty)} has no values. Leave it out of --variables.")
    if empty:
        notes.add(f"Left out {listing(empty)}: no measured value in any row.")
    if located.survey:
        if usable.sum() > 1.5 * np.unique(contents.series[usable]).size:
            raise InputError(
                f"Found no time column among {listing(located.table.columns, 30)}, but places have several rows. "
                "Name it with --time."
            )
        notes.add("There is no time column, so the table was read as one survey; --time names one.")
    places, times, series, covariates = located.places, located.times, contents.series, contents.covariates
    if not usable.all():
        places, times, series = places.take(usable), times.take(usable), series[usable]
        covariates = {name: values[usable] for name, values in covariates.items()}
    if like is None:
        check_strays(places)
    frame = like.frame if like else replace(make_frame(places, notes), time=located.time_name, survey=located.survey)
    sites = make_sites(places, in_plane(places, frame, like), notes)
    site = sites.of_spot[places.spot]
    if like is None:
        station = groups(places.stations, sites.of_spot)[places.spot]
        clock, t = make_clock(times, station, series, options.timezone, notes)
        variables = tuple(held)
    else:
        clock, t = _on_lattice(on_clock(times, frame.clock, series, options.timezone, notes), like, notes)
        variables = like.variables
        covariates = {matching(name, list(like.covariates)) or name: values for name, values in covariates.items()}
        for i, name in enumerate((frame.x, frame.y)):
            if name in like.covariates:
                covariates[name] = frame.unproject(sites.xy)[site, i]
    index = {name: variables.index(matching(name, variables) or variables[0]) for name in held}
    variable, at, values, side = _in_order({index[name]: own for name, own in held.items()}, usable, site, t)
    data = Data(
        variables,
        sites.names,
        sites.xy,
        site[at],
        variable,
        t[at],
        values,
        replace(frame, clock=clock),
        {name: values[at] for name, values in covariates.items()},
        like.units if like else {name: unit for name, unit in contents.units.items() if name in held},
        members=sites.members,
    )
    data = merge_repeats(data, side, at, places, options.duplicates, notes)
    left = [variables[a] for a in np.flatnonzero(np.bincount(data.variable))]
    return replace(data if like or len(left) == len(variables) else data.select(left), notes=tuple(notes.lines))


def _in_order(held: dict[int, Results], usable: np.ndarray, site: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    """The variable, position among the usable rows, value and side of all results, by variable, site and time."""
    variables, parts = sorted(held), [held[a] for a in sorted(held)]
    if not usable.all():
        position = np.cumsum(usable) - 1
        parts = [own._replace(at=position[own.at]) for own in parts]
    variable = np.repeat(variables, [own.at.size for own in parts])
    starts = np.flatnonzero(np.r_[True, site[1:] != site[:-1]])
    backwards = np.flatnonzero(t[1:] < t[:-1]) + 1
    if starts.size == site.max() + 1 < site.size / 100 and np.isin(backwards, starts).all():
        # Each site is one run of rows in order of time, as when it has a file of its own.
        runs = [(own, np.searchsorted(own.at, np.append(starts, site.size))) for own in parts]
        pieces = [own.take(slice(ends[i], ends[i + 1])) for own, ends in runs for i in np.argsort(site[starts])]
    else:
        pieces = [own.take(np.lexsort((t[own.at], site[own.at]))) for own in parts]
    return [variable, *map(np.concatenate, zip(*pieces, strict=True))]


def _usable_rows(located: Located, held: dict[str, Results], notes: Notes) -> tuple[np.ndarray, bool]:
    """Mark the rows that have a value, a place and a time, and say whether these are all that have a value."""
    places = located.places
    usable = np.zeros(len(places.row), dtype=bool)
    for own in held.values():
        usable[own.at] = True
    if not usable.any():
        raise InputError(
            f"Found no values of any variable among the columns {listing(located.table.columns, 30)}. "
            f"{' '.join(notes.lines[-4:])} A variable is a column of numbers that is not constant within stations; "
            "name one with --variables."
        )
    total = usable.sum()
    for what, known in (
        ("time", np.isfinite(located.times.wall)),
        ("coordinates", np.isfinite(places.points).all(axis=1)[places.spot]),
    ):
        lost = usable & ~known
        if lost.any():
            names = sorted(set(places.names[lost]) - {""})
            cited = f"{counted(lost.sum(), 'row')} without {what} ({rows(places.row[lost])}"
            cited += f"; station {listing(names)})" if names else ")"
            usable &= known
            if 2 * usable.sum() < total and not (what == "coordinates" and located.joined and usable.any()):
                raise InputError(f"Most of the table cannot be used: {cited}. Fill in every row, also merged cells.")
            notes.loss(f"Dropped {cited}.")
    return usable, usable.sum() == total


def _on_lattice(t: np.ndarray, like: Data, notes: Notes) -> tuple[Clock, np.ndarray]:
    """The times on the lattice of ``like`` if they all lie near it; else as they are, on a clock without a step."""
    clock = like.frame.clock
    if clock.step is None:
        return clock, t
    snapped = like.t.min() + clock.step * np.round((t - like.t.min()) / clock.step)
    miss = np.abs(snapped - t).max() / clock.step
    if miss > JITTER:
        notes.add("The times do not lie on the data's regular step, and were kept as they are.")
        return replace(clock, step=None), t
    if miss > 1e-6:
        notes.add(f"Moved times by at most {miss:.2g} steps onto the data's regular step.")
    return clock, snapped if miss > 1e-6 else t
