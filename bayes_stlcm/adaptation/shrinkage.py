"""How far covariates' effects may bend, and how large the slopes of many attributes may be.

Each is the sd of a normal prior, set where the evidence is greatest under a rough model of the errors. It falls
smoothly to 0 where the data show nothing. The posterior then weighs the coefficients under the full model.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from bayes_stlcm.data.bends import Bend
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.neighbours import blocks_of

FREE_SLOPES = 2  # the slopes of so few attributes are not shrunk
TILE, TILES = 250, 8  # places that are whitened together, and how many such tiles are used
NUGGET_SHARES = (1, 0.5, 0.1, 0.01)
SIZES = np.append(0, np.geomspace(1e-2, 1e8, 200))  # of a prior's variance, in those of the estimate


class Group(NamedTuple):
    """Regressors whose coefficients have the sds τ · ``profile``. Their τ pays ``charge`` times Occam's factor.

    Even if the data show nothing of it, a group of one regressor keeps ``least`` times its estimate's variance.
    """

    columns: np.ndarray
    profile: np.ndarray
    charge: float
    least: float = 0.0


def with_bends(study: Study) -> Study:
    """``study`` with bends for the covariates whose effect on some variable is not straight."""
    results, trend = study.results, study.trend
    offered = [Bend.of(name, results.covariates[name]) for name in trend.numeric(results.frame)]
    bent = replace(study, trend=replace(trend, bends=tuple(bend for bend in offered if bend)))
    if not bent.trend.bends:
        return study
    sds = prior_sds(bent)
    kept = tuple(bend for bend in bent.trend.bends if sds[bent.trend.columns(bend.names)].any())
    return replace(study, trend=replace(trend, bends=kept))


def prior_sds(study: Study) -> np.ndarray:
    """The prior sd (J, p) of the coefficients that are shrunk; infinite for the others."""
    trend, data = study.trend, study.working
    sds = np.full((len(trend.names), len(data.variables)), np.inf)
    groups = _groups(trend)
    if not groups:
        return sds
    for a in range(len(data.variables)):
        rows = (data.variable == a) & (study.pseudo.fault == 0)
        sds[:, a] = _of_variable(data.subset(rows), study.design[rows], groups)
    return sds


def _groups(trend: Trend) -> list[Group]:
    # The best of k useless regressors reaches t² ≈ 2 log k, so each is charged that much more; and a bend 1 more still.
    charge = 2 + 2 * np.log(max(len(trend.covariates), 1))
    groups = [Group(trend.columns(b.names), 1 / np.arange(1, len(b.names) + 1), charge) for b in trend.bends]
    k = len(trend.attributes)
    if k > FREE_SLOPES:
        least = (FREE_SLOPES / (k - FREE_SLOPES)) ** 2  # the more there are, the less each gets unearned
        groups += [Group(trend.columns([name]), np.ones(1), 1 + 2 * np.log(k), least) for name in trend.attributes]
    return groups


def _of_variable(data: Data, design: np.ndarray, groups: list[Group]) -> np.ndarray:
    """The sds (J,). Regressors that change in time are judged within the stations, and the others between them."""
    size = np.abs(design).max(axis=0)
    size[size == 0] = 1  # a regressor that is 0 wherever this variable is measured
    table = np.column_stack([design / size, data.values])
    groups = [group._replace(profile=group.profile * size[group.columns]) for group in groups]
    if len(data) < 2 * len(data.xy):
        return _shrunk(_whitened_in_space(data.evened()[data.site], table, groups), groups)[0] / size
    within = table - _means(table, data.site)
    changes = np.append(np.abs(within[:, :-1]).max(axis=0) > 1e-9, True)
    changing = [group for group in groups if changes[group.columns].any()]
    sds, coefficients = _shrunk(_whitened_in_time(data, within * changes), changing)

    table[:, -1] -= table[:, :-1] @ coefficients
    if len(data) >= 3 * np.unique(data.t).size:  # stations that ran at different times met different weather
        table[:, -1] -= _means(table[:, -1:] - _means(table[:, -1:], data.site), data.t)[:, 0]
    levels = pd.DataFrame(table * np.append(~changes[:-1], True)).groupby(data.site).mean()
    fixed = [group for group in groups if not changes[group.columns].any()]
    between = _shrunk(_whitened_in_space(data.evened()[levels.index], levels.to_numpy(), fixed), fixed)[0]
    return np.minimum(sds, between) / size


def _means(table: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row replaced by the mean of those with its label."""
    return pd.DataFrame(table).groupby(labels).transform("mean").to_numpy()


def _residuals(table: np.ndarray) -> np.ndarray:
    """Of the last column, by least squares on the others."""
    return table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-8)[0]


def _whitened_in_time(data: Data, table: np.ndarray) -> np.ndarray:
    """``table`` (n, J + 1) less what its last column's errors share with their time, and with the value before."""
    errors, shared = _residuals(table), _means(table, data.t)
    count = pd.Series(data.t).groupby(data.t).transform("size").to_numpy()
    if count.mean() >= 2:
        # With a common signal, a time's mean has the variance `whole`, and would have `apart` without it.
        common = _means(errors[:, None], data.t)[:, 0]
        whole, apart = np.mean(common**2), np.sum((errors - common) ** 2) / np.sum(count - 1)
        if whole > apart:
            table = table - (1 - np.sqrt(apart / whole)) * shared
    order = np.lexsort((data.t, data.site))
    table, errors = table[order], _residuals(table)[order]
    joined = np.diff(data.site[order]) == 0
    memory = (errors[1:] * errors[:-1])[joined].sum() / (errors @ errors) if errors.any() else 0.0
    return (table[1:] - memory * table[:-1])[joined]


def _whitened_in_space(xy: np.ndarray, table: np.ndarray, groups: list[Group]) -> np.ndarray:
    """``table`` (n, J + 1) under the likeliest of a few exponential models, in tiles that count as independent."""
    if not groups:
        return table
    tiles = blocks_of(xy, TILE)
    tiles = tiles[:: -(-len(tiles) // TILES)]
    distances = [cdist(xy[tile], xy[tile]) for tile in tiles]
    width = np.median([distance.max() for distance in distances])
    if width == 0:  # one place
        return table
    # With all its regressors a small network would have no errors left, so these are about the unshrunk ones alone.
    plain = np.setdiff1d(np.arange(table.shape[1]), np.concatenate([group.columns for group in groups]))
    best, most = table, -np.inf
    for share, reach in product(NUGGET_SHARES, (width / 20, width / 3)):
        roots = [np.linalg.cholesky(share * np.eye(len(d)) + (1 - share) * np.exp(-d / reach)) for d in distances]
        white = np.vstack([solve_triangular(L, table[tile], lower=True) for L, tile in zip(roots, tiles, strict=True)])
        squares = np.sum(_residuals(white[:, plain]) ** 2)
        if squares == 0:  # no errors are left to show a model
            return white
        likelihood = -len(white) / 2 * np.log(squares) - sum(np.log(np.diag(L)).sum() for L in roots)
        if likelihood > most:
            best, most = white, likelihood
    return best


def _shrunk(table: np.ndarray, groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    """The prior sds (J,) and the estimates (J,) for the regression of ``table``'s last column, with white errors.

    With coefficients of variance σ² v the values have the covariance σ² C, C = I + Z diag(v) Zᵀ, and the log evidence
    is −log det C / 2 − ν log(yᵀ C⁻¹ y) / 2. The group whose τ gains most moves first, so their order does not matter.
    """
    gram = table.T @ table
    variances = np.full(len(gram) - 1, np.inf)
    for group in groups:
        variances[group.columns] = 0
    freedom = len(table) - int(np.sum(np.isinf(variances) & (np.diag(gram)[:-1] > 0)))
    for _ in range(3 * len(groups) if freedom > 2 else 0):
        moves = [_best_move(gram, variances, group, freedom) for group in groups]
        best = int(np.argmax([gain for gain, _ in moves]))
        if moves[best][0] < 1e-3:
            break
        variances[groups[best].columns] = moves[best][1]
    left, estimates = _given(gram, variances)
    floors = np.zeros(variances.size)
    charges = np.ones(variances.size)
    for group in groups:
        charges[group.columns] = group.charge  # which would leave a clear effect's variance so many times too small
        if group.least:
            information = np.diag(_without(gram, variances, group))[group.columns]
            floors[group.columns] = group.least / np.maximum(information, 1e-12)
    noise = max(left[-1, -1], 0) / max(freedom, 1)
    relative = np.maximum(variances * charges, floors)
    shrunk = np.isfinite(relative)
    relative[shrunk] *= noise
    return np.sqrt(relative), estimates


def _given(gram: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[Z y]ᵀ C⁻¹ [Z y] from ``gram``, which is that for C = I; and the coefficients' posterior means."""
    used = np.flatnonzero((variances > 0) & (np.diag(gram)[:-1] > 0))
    precision = gram[np.ix_(used, used)] * (1 + 1e-9 * np.eye(used.size)) + np.diag(1 / variances[used])
    solved = np.linalg.solve(precision, gram[used])
    estimates = np.zeros(variances.size)
    estimates[used] = solved[:, -1]
    return gram - gram[:, used] @ solved, estimates


def _without(gram: np.ndarray, variances: np.ndarray, group: Group) -> np.ndarray:
    """[Z y]ᵀ C⁻¹ [Z y] where C lacks ``group``."""
    others = variances.copy()
    others[group.columns] = 0
    return _given(gram, others)[0]


def _best_move(gram: np.ndarray, variances: np.ndarray, group: Group, freedom: int) -> tuple[float, np.ndarray]:
    """The best variances of ``group`` while the others stay, and what they gain on its present ones."""
    left = _without(gram, variances, group)
    values, vectors = np.linalg.eigh(left[np.ix_(group.columns, group.columns)] * np.outer(*[group.profile] * 2))
    if values[-1] <= 1e-7 * np.max(np.diag(gram)[group.columns] * group.profile**2) or left[-1, -1] <= 0:
        return 0.0, variances[group.columns]
    scores = vectors.T @ (left[group.columns, -1] * group.profile)
    squares = np.append(SIZES / values[-1], variances[group.columns[0]] / group.profile[0] ** 2)[:, None]  # τ²
    inflation = 1 + squares * np.maximum(values, 0)
    explained = np.minimum((squares * scores**2 / inflation).sum(axis=1) / left[-1, -1], 1 - 1e-12)
    evidence = -group.charge / 2 * np.log(inflation).sum(axis=1) - freedom / 2 * np.log1p(-explained)
    return float(evidence.max() - evidence[-1]), squares[evidence.argmax()] * group.profile**2
