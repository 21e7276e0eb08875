"""Variables that no covariance model can describe."""

from itertools import combinations

import numpy as np

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.table import groups


def check_variables(data: Data) -> None:
    """Refuse a variable that is constant or absurdly large. ``data`` are sorted."""
    ends = np.searchsorted(data.variable, np.arange(1, len(data.variables)))
    for name, own in zip(data.variables, np.split(data.values, ends), strict=True):
        if own.size > 1 and own.min() == own.max():
            raise InputError(
                f"{name} is constant: all its {own.size:,} rows hold {own[0]:g}, so it has no covariance. "
                "Leave it out with --variables."
            )
        if max(own.max(), -own.min()) > 1e100:
            raise InputError(f"{name} reaches {np.abs(own).max():g}. Rescale it, or name that code with --missing.")


def check_independent(data: Data) -> None:
    """Refuse variables that are exact linear functions of one another, since no fit can tell them apart."""
    p = len(data.variables)
    if p < 2:
        return
    # A sample of the times bounds the cost, and an exact relation holds in any sample.
    times = np.ascontiguousarray(data.t, dtype=float).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    picked = np.flatnonzero(times <= (2**64 - 1) // (len(data) // (20_000 * p) + 1))
    picked = picked if picked.size > 2000 else np.arange(len(data))
    occasion = groups(data.site[picked], data.t[picked])
    wide = np.full((occasion.max() + 1, p), np.nan)
    wide[occasion, data.variable[picked]] = data.values[picked]
    wide = wide[np.bincount(occasion) > 1]
    for chosen in [*combinations(range(p), 2), *([tuple(range(p))] if p > 2 else [])]:
        block = wide[:, chosen]
        block = block[np.isfinite(block).all(axis=1)]
        if len(block) < len(chosen) + 3 or not block.std(axis=0).all():
            continue
        spread, directions = np.linalg.eigh(np.corrcoef(block, rowvar=False))
        if spread[0] < 1e-10 and len(np.unique(block, axis=0)) >= len(chosen) + 3:
            names = [
                data.variables[a] for a, weight in zip(chosen, directions[:, 0], strict=True) if abs(weight) > 1e-4
            ]
            raise InputError(
                f"{listing(names)} are perfectly correlated: in the rows that hold them all, each is a linear "
                f"function of the rest. Leave one out with --variables."
            )
