"""The graphical fit: a model from sills and ranges read off the plots."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from bayes_stlcm.classical.diagonalization import repaired
from bayes_stlcm.classical.fitting import fitting_variogram, require_fittable
from bayes_stlcm.classical.least_squares import psd_matrices
from bayes_stlcm.classical.refinement import descend
from bayes_stlcm.classical.result import ClassicalResult
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import ProductSum, coefficients_from_K
from bayes_stlcm.covariance.marginals import Marginal, Structure
from bayes_stlcm.covariance.model_file import FORMAT, Table, marginal_from_tables, model_from_document, read_document
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike

AXES = ("space", "time")
Readings = PathLike | Mapping[str, object] | Sequence[Mapping[str, object]]


def is_complete(document: Table) -> bool:
    """Whether a parsed model file leaves nothing to fit. A malformed one counts, so that reading it names the fault."""
    tables = document.get("basic")
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        return True
    return all("B" in table and "contributions" not in table and not _lacks_K(table) for table in tables)


def _lacks_K(table: Table) -> bool:
    by_sills = table.get("type", ProductSum.kind) == ProductSum.kind or {"space_sill", "time_sill"} <= table.keys()
    return by_sills and not table.keys() & {"K", "global_sill", "k"}


def graphical_fit(
    data: Data,
    readings: Readings,
    *,
    variogram: xr.Dataset | None = None,
) -> ClassicalResult:
    """Keep what the user read from the variogram plots, and fit what was left out.

    Parameters
    ----------
    data : Data
    readings : path, parsed model file, or list of its ``[[basic]]`` tables
        In Python, ``space`` and ``time`` may be structures. A basic may leave out ``K`` (with
        ``global_sill`` and ``k``) and ``B``. In place of ``B`` it may give ``contributions``, the (p, p)
        global sills of the direct and cross variograms at its scale; B is these over its global sill.
        With depth, a structure in space gives its vertical range as ``attribute_ranges``.
    variogram : xarray.Dataset, optional
        By default ``fitting_variogram(data)``.

    Returns
    -------
    ClassicalResult
    """
    document, source = _document(readings, data)
    variogram = fitting_variogram(data) if variogram is None else variogram
    sample, tables = Sample.of(variogram), document["basic"]
    # Placeholders let the model file's own reader check every entry.
    filled = [_with_placeholders(table, document["variables"]) for table in tables]
    read = model_from_document({**document, "basic": filled}, source)
    require_fittable(data, sample, read)
    if sample.depth and not any(basic.attribute_counts or basic.is_layered for basic in read.basics):
        raise InputError(
            f"{source}: the data have {sample.depth!r} as a coordinate, and no structure has a vertical range. Read "
            "each from the vertical variogram, and give it as attribute_ranges = [range] to the structure in space."
        )
    basics, matrices, notes = list(read.basics), list(read.coregionalization), list(read.notes)
    free: list[set[str]] = []
    for j, table in enumerate(tables):
        where = f"{source}, basic {j + 1}"
        free.append(set() if table.keys() & {"B", "contributions"} else {"B"})
        if _lacks_K(table):
            S, T = _marginal_sills(table, where)
            basics[j] = replace(basics[j], k=coefficients_from_K(S, T, (0.5 if sample.has_both else 1) / max(S, T)))
            free[j].add("K" if _states_sills(table) else "sills")
        if "contributions" in table:
            sd = [sample.sd[sample.variables.index(v)] if v in sample.variables else 1.0 for v in read.variables]
            matrices[j], size = repaired(_contributions(table, len(sd), where) / basics[j].global_sill, np.array(sd))
            if size > 1e-12:
                notes.append(f"negative eigenvalues of B of basic {j + 1} set to zero: a change of {size:.2%}")
    given = sample.standardized(replace(read, basics=basics, coregionalization=matrices))
    given.require_dimension(data.dimension)
    guesses = zip(psd_matrices(sample, given.basics), given.coregionalization, free, strict=True)
    start = sample.model(given.basics, [guess if "B" in own else B for guess, B, own in guesses])
    model = descend(sample, start, free, rounds=2)
    notes += [f"fitted in basic {j}: {' and '.join(sorted(own))}" for j, own in enumerate(free, 1) if own]
    return ClassicalResult(model, variogram, "graphical", {"readings": start, "completed": model}, tuple(notes))


def _document(readings: Readings, data: Data) -> tuple[Table, str]:
    if isinstance(readings, str | os.PathLike):
        document, source = read_document(readings), str(readings)
    else:
        given = readings if isinstance(readings, Mapping) else {"basic": readings}
        document, source = {"format": FORMAT, **given}, "The readings"
    tables = document.get("basic")
    if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
        raise InputError(f"{source}: there is no list of basics. Give a [[basic]] table, or a dict, for each scale.")
    plain = [{name: _as_tables(value) for name, value in table.items()} for table in tables]
    return {"variables": list(data.variables), "attributes": data.frame.axes[2:], **document, "basic": plain}, source


def _as_tables(value: object) -> object:
    if isinstance(value, Structure | Marginal):
        return [{"type": s.kind, **asdict(s)} for s in Marginal.of(value).structures]
    return value


def _with_placeholders(table: Table, variables: object) -> Table:
    hidden = {"contributions"} | ({"space_sill", "time_sill"} if _lacks_K(table) else set())
    filled = {"B": np.eye(len(variables) if isinstance(variables, list) else 1)}
    return filled | {k: v for k, v in table.items() if k not in hidden} | ({"k": (1, 0, 0)} if _lacks_K(table) else {})


def _states_sills(table: Table) -> bool:
    marginals = (table.get(axis, []) for axis in AXES)
    return "space_sill" in table or any("sill" in s for m in marginals for s in (m if isinstance(m, list) else [m]))


def _marginal_sills(table: Table, where: str) -> list[float]:
    sills = [marginal_from_tables(table[axis]).sill if axis in table else table[f"{axis}_sill"] for axis in AXES]
    if not all(isinstance(sill, int | float) and 0 < sill < np.inf for sill in sills):
        raise InputError(f"{where}: the marginal sills are {sills}. Give positive numbers.")
    return sills


def _contributions(table: Table, p: int, where: str) -> np.ndarray:
    if "B" in table or _lacks_K(table):
        raise InputError(f"{where}: contributions are divided by the global sill. Give global_sill or K, and no B.")
    try:
        C = np.atleast_2d(np.array(table["contributions"], dtype=float))
    except (TypeError, ValueError):
        C = np.zeros(0)
    if C.shape != (p, p) or not np.isfinite(C).all() or not np.allclose(C, C.T, rtol=1e-8, atol=0):
        raise InputError(f"{where}: contributions must be a symmetric {p} × {p} matrix of numbers.")
    return C
