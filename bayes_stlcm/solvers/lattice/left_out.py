"""A lattice's series, each predicted without itself or without its station, band by band.

From complete series with the precision P_b, the errors of a set g of them are (P_b)_gg⁻¹ (P_b z)_g, and have the
covariance (P_b)_gg⁻¹ (Dubrule 1983, Mathematical Geology).
"""

import numpy as np
from scipy.sparse import csr_array

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.precision import ROUGH_TOLERANCE, RecordPrecision

CLASSES = 12  # of sets that lie far apart, and so can be hidden together
DRAWS, BLOCK = 16, 192  # for the gaps' share of the variance


class LeftOut:
    """For the sets of series that have the same ``label`` (m,), under ``precision``.

    Attributes
    ----------
    variance : ndarray, shape (m,)
        Of each series' errors, if all others are complete.
    """

    def __init__(self, precision: RecordPrecision, label: np.ndarray) -> None:
        self._precision = precision
        self._label = np.unique(label, return_inverse=True)[1]
        between = precision.between
        m = label.size
        sizes = np.bincount(self._label)
        order = np.argsort(self._label, kind="stable")
        rows, columns, values = [], [], []
        for size in np.unique(sizes):
            sets = order[sizes[self._label[order]] == size].reshape(-1, size)
            first, second = np.broadcast_arrays(sets[:, :, None], sets[:, None, :])
            blocks = np.moveaxis(between.entries[between.rows(first, second)], -1, 0)
            values.append(np.linalg.inv(blocks).reshape(len(blocks), -1))
            rows.append(first.ravel())
            columns.append(second.ravel())
        at = np.concatenate(rows), np.concatenate(columns)
        self._covariances = [csr_array((band, at), (m, m)) for band in np.hstack(values)]
        self.variance = np.average([C.diagonal() for C in self._covariances], axis=0, weights=precision.basis.counts)

    def predicted(self, x: np.ndarray) -> np.ndarray:
        """Each series of the complete record ``x``, from the other sets."""
        basis = self._precision.basis
        errors = self._precision.between.times(basis.forward(x))
        for band, covariance in zip(basis.slices, self._covariances, strict=True):
            errors[band] = (errors[band].reshape(-1, x.shape[-1]) @ covariance).reshape(errors[band].shape)
        return x - basis.inverse(errors)

    def with_gaps(self, x: np.ndarray, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances (T, m) for a record ``x`` (T, 1, m) with gaps, whose series lie at ``xy`` (m, 2).

        The other series' gaps must be filled without the set that is left out, or it would help to predict itself.
        """
        precision = self._precision
        variance = np.tile(self.variance, (len(x), 1))
        if not precision.times.size:
            return self.predicted(x)[:, 0], variance
        filled = precision.fill(x)
        open_cells = (precision.own_noise > 0)[:, None]
        classes = _far_apart(xy[np.unique(self._label, return_index=True)[1]])[self._label]

        def without(k: int) -> np.ndarray:
            hidden = classes == k
            reduced = RecordPrecision(precision.between, np.where(hidden, np.inf, precision.own_noise), precision.limit)
            refilled = reduced.fill(np.where(np.isinf(precision.own_noise)[:, None], filled, x), 1e-5)
            return self.predicted(np.where(open_cells & ~hidden, refilled, filled))[:, 0] * hidden

        mean = np.sum(list(in_threads(without, np.unique(classes))), axis=0)
        deviation = np.zeros_like(x)
        for draw in GapSpread(precision, DRAWS, BLOCK, ROUGH_TOLERANCE).draws.T:
            deviation[precision.times, 0, precision.series] = draw
            variance += self.predicted(deviation)[:, 0] ** 2 / DRAWS
        return mean, variance


def _far_apart(xy: np.ndarray) -> np.ndarray:
    """A class for each of the places ``xy``: from the centre outwards, each joins the one that is farthest from it."""
    classes = np.empty(len(xy), dtype=int)
    distances = np.full((CLASSES, len(xy)), np.inf)
    for i in np.argsort(np.hypot(*(xy - xy.mean(axis=0)).T), kind="stable"):
        classes[i] = np.argmax(distances[:, i])
        np.minimum(distances[classes[i]], np.hypot(*(xy - xy[i]).T), out=distances[classes[i]])
    return classes
