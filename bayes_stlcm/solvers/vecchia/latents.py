"""Latent values that stand for a term that never decays: the lasting pattern in space, or the common signal in time."""

import numpy as np

from bayes_stlcm.solvers.neighbours import blocks_of
from bayes_stlcm.solvers.vecchia.lookup import add_covariances, pull_covariances

MOST, CELL_VALUES, ATOMS = 1500, 32, 4
JITTER = 1e-4  # of a latent's variance; it must exceed the error of the tables, which is larger by direction


class Latents:
    """One latent value for each distinct column of ``points`` (·, n), if these are few; else one for each cell.

    A cell's latent is the term's mean over ``ATOMS`` points, less any nugget. That is nearly what the cell's values
    determine, whereas the term at one point would seem smoother than it is.

    Attributes
    ----------
    exact : bool
    atoms : ndarray, shape (atoms, 3 or 4, latents)
    of : ndarray of int, shape (n,)
        Each value's latent.
    """

    def __init__(self, points: np.ndarray, vertical: np.ndarray, evened: np.ndarray) -> None:
        """``vertical`` holds the tables' lags in depth. In the coordinates ``evened`` (n, ·), cells are compact."""
        self._vertical = vertical
        n = points.shape[1]
        distinct, first, index = np.unique(points.T, axis=0, return_index=True, return_inverse=True)
        most = min(MOST, (1e5 * n) ** (1 / 3))  # keeps their factorization below the cost of the blocks
        self.exact = len(distinct) <= min(most, n / 3)
        if self.exact:
            self.atoms = np.ascontiguousarray(distinct.T[None])
            self.of = index.ravel()
            return
        size = int(np.ceil(len(distinct) / max(1, min(most / 2, n / CELL_VALUES))))
        atoms: list[list[np.ndarray]] = []
        cell_of = np.empty(len(distinct), dtype=np.int64)
        for variable in np.unique(distinct[:, 2]):
            rows = np.flatnonzero(distinct[:, 2] == variable)
            for cell in blocks_of(evened[first[rows]], size):
                cell_of[rows[cell]] = len(atoms)
                inside = distinct[rows[cell]]
                parts = blocks_of(evened[first[rows[cell]]], -(-cell.size // ATOMS))
                atoms.append([_amid(inside[parts[a % len(parts)]]) for a in range(ATOMS)])
        self.atoms = np.ascontiguousarray(np.transpose(atoms, (1, 2, 0)))
        self.of = cell_of[index.ravel()]

    def __len__(self) -> int:
        return self.atoms.shape[2]

    def covariance(self, table: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """The latents' covariance under the first term of ``table``, in its lower triangle, plus ``floor`` (p,)."""
        K = np.zeros((1, len(self), len(self)))
        for first in self.atoms:
            for second in self.atoms:
                add_covariances(table, self._vertical, first, second, True, self.exact, K)
        K = K[0] / len(self.atoms) ** 2
        np.fill_diagonal(K, np.diag(K) * _inflation(table) + floor[self.atoms[0, 2].astype(int)])
        return K

    def pull(self, d_table: np.ndarray, d_K: np.ndarray) -> None:
        """Add to ``d_table`` the gradient of ``covariance``."""
        d_K = d_K / len(self.atoms) ** 2
        np.fill_diagonal(d_K, np.diag(d_K) * _inflation(d_table))
        for first in self.atoms:
            for second in self.atoms:
                pull_covariances(d_table, self._vertical, first, second, True, self.exact, d_K[None])


def _amid(points: np.ndarray) -> np.ndarray:
    """The middle of some ``points`` (k, 3 or 4). Its depth is one of theirs, at whose lags the tables are exact."""
    return np.append(points[:, :3].mean(axis=0), np.quantile(points[:, 3:], 0.5, axis=0, method="lower"))


def _inflation(table: np.ndarray) -> float:
    return 1 + JITTER * (30 if table.shape[3] > 1 else 1)
