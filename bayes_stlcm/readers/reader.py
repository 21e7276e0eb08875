"""Reading observations as people save them."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.covariates import classes_of, is_time
from bayes_stlcm.readers.applying.descriptions import with_classes, with_classes_of
from bayes_stlcm.readers.best_guess import best_guess
from bayes_stlcm.readers.cells.names import named
from bayes_stlcm.readers.cells.units import is_unit, unit_of
from bayes_stlcm.readers.checking.degenerate import check_variables
from bayes_stlcm.readers.gridded.stations import in_covariate_units, supplied
from bayes_stlcm.readers.layout import Layout
from bayes_stlcm.readers.options import Options, ReadOptions, Source
from bayes_stlcm.readers.origin import with_origin
from bayes_stlcm.readers.recalling import read_as_before, remembered
from bayes_stlcm.readers.steps import Reading
from bayes_stlcm.readers.table import Notes, counted


def read_data(source: "Source | Data", **options: Unpack[ReadOptions]) -> Data:
    """Read observations: long or wide, or with a column per station.

    Parameters
    ----------
    source : path, list of paths, DataFrame, GeoDataFrame, xarray object or Data
        A path names a file, a folder, a zip archive or a pattern such as ``"data/*.csv"``. A file may be text (also
        gzipped), a workbook (.xlsx, .xls, .ods), Parquet, NetCDF, NASA Ames or GSLib.
    layout : path, Layout or dict, optional
        How the table is written, as ``find_layout`` or ``stlcm check --write-layout`` gives it. Nothing that it
        states is guessed. Other options overrule it.
    where : sequence of str, optional
        The rows to read, as in ``["depth=2", "station!=Test"]``.
    variables : sequence of str, optional
        The variables to read, in this order. By default every numeric column that changes within a station.
    covariates : sequence of str, optional
        Columns to read as covariates: numbers, true or false, classes, the coordinates or the time. Numeric
        station attributes are read as such in any case.
    stations : path or DataFrame, optional
        A separate table of station names, coordinates and attributes, or of sensors with their variables.
    station, x, y, lon, lat, time, variable_column, value_column : str, optional
        Columns whose names are not the usual ones. ``time`` may list several, such as ``["date", "hour"]``.
    depth : str, optional
        The column of depths, to read as a third coordinate: positive downwards, in the unit that its header states.
        It may be in the table of ``stations``. No column is taken as one unless it is named here or in a layout.
    crs : str, int or pyproj.CRS, optional
        The reference system of ``x`` and ``y``, or the one to project ``lon`` and ``lat`` to.
    variable_name : str, optional
        What a table with a column per station measures.
    sheet, encoding, separator, decimal, date_order, date_format, timezone : str, optional
        How the file is written, where that cannot be told from it.
    stamps : {"start", "end"}, optional
        Which end of its step a time marks. By default the start; but the end if the hours run from 1 to 24, or if a
        NetCDF file's bounds say so. The times themselves stay as they are written.
    missing : sequence, optional
        Further codes or marks for a missing value, or "rain=-1" for one variable. "none" keeps numbers such as -999.
    valid : sequence, optional
        The flags or marks of valid values. Values with another flag are dropped; "all" keeps them.
    censored : {"keep", "drop", "half", "limit"}, default "keep"
        What becomes of values such as "<0.5". Those that are kept go to ``Data.censored``.
    duplicates : {"refuse", "mean", "drop"}, optional
        What becomes of different values for one station, variable and time. By default a few are replicates,
        and a table that is mostly repeats is refused.

    Returns
    -------
    Data
        Its ``notes`` say what was dropped, merged or assumed. Dropped values, and results that look
        wrong, also raise a ``DataWarning``.
    """
    chosen, notes = Options.of(options), Notes()
    if isinstance(source, Data):
        data = _select(source, chosen)
        if idle := sorted({name for name, own in options.items() if own is not None} - {"variables", "covariates"}):
            notes.loss(f"The data are read already, so {listing(idle)} had no effect. Read the table again instead.")
    else:
        reading = Reading(chosen, notes)
        data = with_origin(reading.data(source), source, chosen.stations)
        data = replace(data, layout=remembered(reading, chosen))
        check_variables(data)
    notes.warn()
    return data


def read_like(source: "Source | Data", data: Data, **options: Unpack[ReadOptions]) -> Data:
    """Read further observations, such as a test set, in the plane, clock, units and variable order of ``data``.

    A table with the columns that ``data`` were read from is read by their layout, but for its choice of rows.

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
    return read_further(source, data, options, same_rows=False)


def read_further(source: "Source | Data", data: Data, options: ReadOptions, *, same_rows: bool) -> Data:
    """``read_like``. With ``same_rows``, the conditions that chose the rows of ``data`` choose these too."""
    notes = Notes()
    if isinstance(source, Data):
        other = _recast(with_classes_of(source, data), data, notes)
        if options.get("layout") is not None:
            notes.loss("The data are read already, so layout had no effect. Read the table again instead.")
    else:
        other = read_as_before(source, data, options, notes, same_rows=same_rows)
    notes.warn(stacklevel=4)
    other = supplied(in_covariate_units(other, data), data)
    return with_origin(other, source, options.get("stations"))


def find_layout(source: Source, **options: Unpack[ReadOptions]) -> Layout:
    """How ``read_data`` understands a table; or its best guess, where it refuses the table.

    Parameters
    ----------
    source : path, list of paths, DataFrame, GeoDataFrame or xarray object
    **options
        As for ``read_data``. They become part of the layout, except for ``stations``, which must be given again.

    Returns
    -------
    Layout
        Save it with ``write_layout``, or give it to ``read_data``. Its ``remarks`` hold any refusal or warning.
    """
    return best_guess(source, Options.of(options))


def _recast(source: Data, like: Data, notes: Notes) -> Data:
    """``source`` in the frame of ``like``. Each value is read as its own position, so that all it carries follows."""
    source = in_covariate_units(_in_units(source, like, notes), like)
    wanted, given = ({name for name in own.covariates if "=" in name} for own in (like, source))
    if source.frame == like.frame and source.variables == like.variables and wanted == given:
        return source
    frame, (whole, side) = source.frame, source.joined()
    if frame.depth and not like.frame.depth:
        raise InputError(
            f"These data have {frame.depth!r} as a coordinate, and the fit's have none. Read them without depth=."
        )
    table = replace(whole, values=np.arange(len(whole), dtype=float)).to_frame()
    for column in {name.partition("=")[0] for name in wanted}:
        if own := classes_of(column, source.covariates):
            names = np.array([name.partition("=")[2] for name in own], dtype=object)
            marks = table[own].to_numpy()
            table = table.drop(columns=own).assign(**{column: np.where(marks.max(1) > 0, names[marks.argmax(1)], "")})
    axes = {"x": frame.x, "y": frame.y, "crs": frame.datum or 4326 if frame.geographic else frame.crs}
    if frame.depth:
        axes["depth"] = header = f"{frame.depth} ({frame.depth_unit})" if frame.depth_unit else frame.depth
        table = table.rename(columns={frame.depth: header})
    options = Options.of({"time": [frame.time], "missing": "none", "duplicates": "refuse", **axes})
    other = Reading(replace(options, stamps=frame.clock.stamps), notes, like).data(table, check=False)
    order = other.values.astype(np.int64)
    replicates, outvoted = (own.among(order, len(whole)) for own in (whole.replicates, whole.outvoted))
    samples = replace(other, replicates=replicates, outvoted=outvoted, twins=whole.twins.among(order, len(whole)))
    samples = replace(samples, members=whole.members, descriptions=whole.descriptions)
    return replace(samples, values=whole.values[order]).censor(side[order])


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
        if column is None and (described := matching(name, list(data.descriptions))):
            data = with_classes(data, described)
            continue
        if column is None:
            known = listing([*data.covariates, *data.descriptions, *axes])
            raise InputError(
                f"--covariates names {name!r}, which the data lack (they have: {known}). "
                f"Read the table again with covariates=[{name!r}]."
            )
        if column not in data.covariates:
            whole, side = data.joined()
            values = data.frame.unproject(data.xy)[whole.site, axes.index(column)]
            data = replace(whole, covariates={**whole.covariates, column: values}).censor(side)
    wanted = [named(name, data.variables, "variables") for name in options.variables]
    return data.select(wanted) if wanted and tuple(wanted) != data.variables else data
