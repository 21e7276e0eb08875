"""Running a COK2ST parameter file (De Iaco, Myers, Palma and Posa 2010, Computers & Geosciences)."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.files import PathLike, write_text
from bayes_stlcm.gslib.cok2st_file import Cok2stFile, Input, read_cok2st
from bayes_stlcm.gslib.coregionalization import Structures, assemble
from bayes_stlcm.gslib.datafiles import Summary, Table
from bayes_stlcm.prediction.neighbourhood import local_cokriging
from bayes_stlcm.readers.sources.geoeas import write_geoeas


@dataclass(frozen=True, eq=False)
class _Nodes:
    """Where to estimate: ``xyt`` (n, 3), with the true values, covariate and data to leave out, each (n,)."""

    xyt: np.ndarray
    true: np.ndarray | None = None
    covariate: np.ndarray | None = None
    exclude: np.ndarray | None = None
    inputs: list[Path] = field(default_factory=list)


def run_cok2st(path: PathLike) -> Summary:
    """Cokrige the first variable as a COK2ST parameter file asks, and write GSLib output.

    Parameters
    ----------
    path : path
        The parameter file; docs/gslib.md describes it.

    Returns
    -------
    Summary
    """
    file = read_cok2st(path)
    structures = assemble(file.source, file.pairs, product=file.product, one_matrix=False)
    table, notes = file.data.file.table(), list(structures.notes)
    data, records = _observations(file, table, notes)
    if file.mode == "cross":
        nodes = _cross(file, records)
    else:
        nodes = _grid(file, notes) if file.mode == "grid" else _jackknife(file, notes)
    files: list[Path] = []
    for named in filter(None, (file.output, file.debug)):
        files.append(named.output(file.data.file.folder, [table.path, *nodes.inputs, *files]))

    n, colocated = len(nodes.xyt), None
    if nodes.covariate is not None:
        colocated = np.full((n, len(data.variables)), np.nan)
        colocated[:, 1] = nodes.covariate
        if file.kind == "ordinary":
            notes.append("in traditional ordinary cokriging the covariate counts only beside other data of variable 2")
    if file.mode != "grid" and len(file.block.offsets) > 1:
        notes.append("the block discretization applies to a grid only; these estimates are at points")
    model = _model(structures, data.variables) if structures.basics else None
    with file.source.blame(file.kind_line):
        mean, variance = local_cokriging(
            model,
            data,
            Sites(nodes.xyt[:, :2], nodes.xyt[:, 2], np.zeros(n, dtype=int)),
            kind=file.kind,
            means=file.means,
            search=file.search,
            block=file.block if file.mode == "grid" else None,
            colocated=colocated,
            exclude=nodes.exclude,
            power=structures.power,
        )

    columns = {"Estimate": mean, "EstimationVariance": variance}
    if nodes.true is not None:
        places = dict(zip("XYT", nodes.xyt.T, strict=True))
        columns = {**places, "True": nodes.true, **columns, "Error: est-true": mean - nodes.true}
    write_geoeas(pd.DataFrame(columns), files[0], f"COK2ST estimates of {data.variables[0]} ({file.mode})")
    missing = int(np.isnan(mean).sum())
    if missing:
        notes.append("a missing node has too few primary data within the search radii")
    summary = Summary(tuple(files), n - missing, missing, tuple(notes))
    if file.debug:
        used = [data, f"{file.kind} cokriging", file.search, file.block, model, *structures.power, summary]
        write_text("".join(f"{part}\n\n" for part in used if part is not None), files[1])
    return summary


def cok2st_model(path: PathLike) -> LCM:
    """The model of a COK2ST parameter file, for ``write_model`` or as the start of a fit.

    Parameters
    ----------
    path : path
        The parameter file. The variables take their names from its data file; without that file they
        are Z1, Z2 and so on.

    Returns
    -------
    LCM
        In the units of the data file. A nested model whose direct and cross variograms are proportional
        to within 1 % becomes one basic with a global sill of 1 and one B.
    """
    file = read_cok2st(path)
    structures = assemble(file.source, file.pairs, product=file.product, one_matrix=True)
    if lines := [entry.line for entries in file.pairs.values() for entry in entries if entry.power]:
        raise file.source.error(
            "a power structure has no covariance, so a model file cannot hold it. Use one with a sill.", lines[0]
        )
    try:
        names = _names(file, file.data.file.table())
    except InputError as error:
        names = tuple(f"Z{a + 1}" for a in range(len(file.means)))
        structures.notes.append(f"the variables are named {', '.join(names)}, for want of their data ({error})")
    return _model(structures, names)


def _model(structures: Structures, names: tuple[str, ...]) -> LCM:
    return LCM(names, structures.basics, structures.matrices, notes=tuple(structures.notes))


def _names(file: Cok2stFile, table: Table) -> tuple[str, ...]:
    columns = file.data.columns[3:]
    if len(set(columns)) < len(columns):
        raise file.source.error(f"expected another column for each variable, found {columns}.", file.data.line)
    return tuple(str(table.column(number, file.data.line).name) for number in columns)


def _coordinates(file: Cok2stFile, table: Table, wanted: Input) -> np.ndarray:
    """x, y and t, shape (n, 3). Column 0 stands for the grid's first node, as in GSLib."""
    return np.column_stack(
        [
            table.coordinate(number, wanted.line) if number else np.full(len(table.frame), axis.first)
            for number, axis in zip(wanted.columns, file.axes, strict=False)
        ]
    )


def _observations(file: Cok2stFile, table: Table, notes: list[str]) -> tuple[Data, np.ndarray]:
    """The data, primary first, and the records (n, 3 + p) in the file's order with NaN in gaps."""
    names, line = _names(file, table), file.data.line
    values = [table.variable(number, line, file.search.trim, notes) for number in file.data.columns[3:]]
    if np.isnan(values[0]).all():
        raise file.source.error(f"no value of the primary variable {names[0]} is within the trimming limits.", line)
    frame = pd.DataFrame(np.column_stack([_coordinates(file, table, file.data), *values]))
    records = frame.groupby([0, 1, 2], sort=False).mean().reset_index().to_numpy()
    variable, row = np.nonzero(np.isfinite(records[:, 3:]).T)
    if row.size < np.isfinite(values).sum():
        notes.append(f"{np.isfinite(values).sum() - row.size:,} values repeat a place and time, and were averaged")
    xy, site = np.unique(records[row, :2], axis=0, return_inverse=True)
    stations = tuple(f"S{i + 1}" for i in range(len(xy)))
    return Data(names, stations, xy, site.ravel(), variable, records[row, 2], records[row, 3 + variable]), records


def _grid(file: Cok2stFile, notes: list[str]) -> _Nodes:
    nx, ny, nt = (axis.nodes for axis in file.axes)
    require_memory(400.0 * nx * ny * nt, f"A grid of {nx:,} × {ny:,} × {nt:,} nodes", "Use fewer nodes.")
    x, y, t = (axis.first + axis.size * np.arange(axis.nodes) for axis in file.axes)
    xyt = np.column_stack([np.tile(x, ny * nt), np.tile(np.repeat(y, nx), nt), np.repeat(t, nx * ny)])
    if file.covariate is None:
        return _Nodes(xyt)
    table = file.covariate.file.table()
    values = table.variable(file.covariate.columns[0], file.covariate.line, file.search.trim, notes)
    if values.size not in (nx * ny, nx * ny * nt):
        raise file.source.error(
            f"expected {nx * ny * nt:,} records in {table.path}, one per node (or {nx * ny:,}, the same at all "
            f"times), found {values.size:,}.",
            file.covariate.file.line,
        )
    return _Nodes(xyt, covariate=np.resize(values, len(xyt)), inputs=[table.path])


def _jackknife(file: Cok2stFile, notes: list[str]) -> _Nodes:
    table, (_, columns, line) = file.jackknife.file.table(), file.jackknife
    xyt, covariate = _coordinates(file, table, file.jackknife), None
    true = table.variable(columns[3], line, file.search.trim, notes) if columns[3] else np.full(len(xyt), np.nan)
    if file.covariate is not None:
        if columns[4] == 0:
            raise file.source.error("expected the covariate's column fifth, for a co-located jackknife.", line)
        covariate = table.variable(columns[4], line, file.search.trim, notes)
    return _Nodes(xyt, true, covariate, inputs=[table.path])


def _cross(file: Cok2stFile, records: np.ndarray) -> _Nodes:
    own = records[np.isfinite(records[:, 3])]
    return _Nodes(own[:, :3], own[:, 3], None if file.covariate is None else own[:, 4], np.arange(len(own)))
