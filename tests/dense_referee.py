"""Dense algebra for a fitted posterior, from the names of its parameters alone. It shares no code with the package.

Tables have the columns x, y, any depth, time, v (the variable's number) and value.
"""

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack, solve_triangular
from scipy.spatial.distance import cdist

NAMES = np.array(["a", "b"])
PERIOD, HARMONICS = 12, np.arange(1, 5)


def _terms(p, basics):
    """The terms (B, space, time) of some ``basics``: a nugget, exponential ones, and any cycle or layers."""

    def nugget(lag, down=0):
        return 1.0 * (lag == 0) * (down == 0)

    def constant(lag, down=0):
        return np.ones(lag.shape)

    def exponential(name):
        return lambda lag: np.exp(-3 * lag / p[name])

    def in_space(label):
        if f"depth_range_{label}" in p:
            return lambda h, down: np.exp(-3 * down / p[f"depth_range_{label}"])
        vertical = p.get(f"attribute_ranges_{label}", [np.inf])[0]
        return lambda h, down: np.exp(-3 * np.hypot(h / p[f"space_range_{label}"], down / vertical))

    def cycle_in_space(h, down):
        return p["space_shares_3"][0] * nugget(h, down) + p["space_shares_3"][1] * in_space("3b")(h, down)

    def cycle(u):
        return np.cos(2 * np.pi * u[..., None] * HARMONICS / PERIOD) @ p["time_shares_3"]

    terms = [(p["B_3"], cycle_in_space, cycle)] if "time_shares_3" in p and 3 in basics else []
    for j in (j for j in basics if j == 1 or f"time_range_{j}" in p):
        space, time = (nugget, nugget) if j == 1 else (in_space(j), exponential(f"time_range_{j}"))
        B, (k1, k2, k3) = p[f"B_{j}"], p[f"k_{j}"]
        terms += [(k1 * B, space, time), (k2 * B, space, constant), (k3 * B, constant, time)]
    return terms


def covariance(draws, one, other, basics=(1, 2, 3)):
    """Between the rows of two tables, averaged over some ``draws`` of the parameters. Times are whole tenths."""
    columns = (t.reindex(columns=["x", "y", "v", "depth"], fill_value=0) for t in (one, other))
    (series, i), (others, j) = (np.unique(t, axis=0, return_inverse=True) for t in columns)
    down = np.abs(series[:, 3, None] - others[:, 3])
    tenths = np.abs(
        np.round(10 * one["time"].values).astype(int)[:, None] - np.round(10 * other["time"].values).astype(int)
    )
    h, u = cdist(series[:, :2], others[:, :2]), np.arange(tenths.max() + 1) / 10
    pair = np.ix_(series[:, 2].astype(int), others[:, 2].astype(int))
    terms = [term for p in draws for term in _terms(p, basics)]
    in_space = np.stack([B[pair] * space(h, down) for B, space, _ in terms], axis=-1)
    table = in_space @ np.stack([time(u) for _, _, time in terms]) / len(draws)
    return table[i.reshape(-1, 1), j.ravel(), tenths]


def trend(draws, table):
    """The mean over the ``draws`` at the rows of a table."""
    coefficients = np.mean([p["coefficient"] for p in draws], axis=0)
    phases = 2 * np.pi * table["time"].values[:, None] * HARMONICS / PERIOD
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=-1).reshape(len(table), -1)
    below_middle = [table["depth"] - draws[0]["middle"]] if "depth" in table else []
    design = np.column_stack([np.ones(len(table)), *below_middle, waves])[:, : len(coefficients)]
    return np.einsum("nj,jn->n", design, coefficients[:, table["v"].values])


def simulated(truth, rows, rng):
    """The ``rows`` with values from the parameters ``truth``."""
    rows = rows.reset_index(drop=True)
    field = cholesky(covariance([truth], rows, rows), lower=True) @ rng.standard_normal(len(rows))
    return rows.assign(value=trend([truth], rows) + field)


def for_the_package(table):
    """The table as a user would give it."""
    return table.assign(variable=NAMES[table["v"]]).drop(columns="v")


def posterior(fit):
    """Each draw's parameters, by name."""
    arrays = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in fit.idata.posterior.data_vars.items()}
    middle = {"middle": fit.data.to_frame()["depth"].mean()} if "depth" in fit.data.covariates else {}
    return [dict(zip(arrays, values, strict=True)) | middle for values in zip(*arrays.values(), strict=True)]


class Referee:
    """The mixture over so many ``groups`` of a fit's draws, each with its mean covariance, given ``known``."""

    def __init__(self, fit, known, groups):
        draws = posterior(fit)
        self.known = known
        self.groups = [draws[k::groups] for k in range(groups)]
        self.roots = [cho_factor(covariance(group, known, known), lower=True) for group in self.groups]

    def _mixed(self, means, within):
        between = np.cov(np.transpose(means), bias=True) if np.ndim(within[0]) == 2 else np.var(means, axis=0)
        return np.mean(means, axis=0), np.mean(within, axis=0) + between

    def cokriged(self, targets):
        """The mean and the covariance at the rows of ``targets``."""
        means, within = [], []
        for group, (root, _) in zip(self.groups, self.roots, strict=True):
            weights = solve_triangular(root, covariance(group, self.known, targets), lower=True)
            residuals = np.stack([self.known["value"].values - trend([p], self.known) for p in group], axis=1)
            kriged = weights.T @ solve_triangular(root, residuals, lower=True)
            means += [trend([p], targets) + part for p, part in zip(group, kriged.T, strict=True)]
            within.append(covariance(group, targets, targets) - weights.T @ weights)
        return self._mixed(means, within)

    def factorial(self, targets, basics):
        """The mean and the covariance of the part that belongs to some ``basics``, at the rows of ``targets``."""
        means, within = [], []
        for group, (root, _) in zip(self.groups, self.roots, strict=True):
            weights = solve_triangular(root, covariance(group, self.known, targets, basics), lower=True)
            residuals = np.stack([self.known["value"].values - trend([p], self.known) for p in group], axis=1)
            means += list(solve_triangular(root, residuals, lower=True).T @ weights)
            within.append(covariance(group, targets, targets, basics) - weights.T @ weights)
        return self._mixed(means, within)

    def left_out(self, label):
        """The means and the variances of the known values, each without all that have its ``label``."""
        means, within = [], []
        values = self.known["value"].values
        for group, root in zip(self.groups, self.roots, strict=True):
            solved = cho_solve(root, values - trend(group, self.known))
            inverse = lapack.dtrtri(np.tril(root[0]), lower=1)[0]
            errors, variance = np.empty((2, values.size))
            for rows in pd.Series(np.arange(values.size)).groupby(label).indices.values():
                block = np.linalg.inv(inverse[:, rows].T @ inverse[:, rows])
                errors[rows], variance[rows] = block @ solved[rows], np.diag(block)
            means.append(values - errors)
            within.append(variance)
        return self._mixed(means, within)
