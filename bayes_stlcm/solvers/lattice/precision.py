"""A record whose cosine coefficients are independent, and the distribution of its gaps given the rest.

A *record* is an array (T, R, m) of R versions of m series at T times. Its *open* cells are those with noise of their
own: gaps if that is infinite, else values that are known only up to it. With the precision P of the complete record
and the open cells' own precisions D, their conditional precision is P + D, restricted to them.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from bayes_stlcm.parallel import give_way, in_threads
from bayes_stlcm.solvers.lattice.series_precision import SeriesPrecision
from bayes_stlcm.solvers.steps import StepLimit

LONGEST_RUN = 64  # of open cells in one block of the preconditioner
BATCH_VALUES = 500_000
DRAW_TOLERANCE, ROUGH_TOLERANCE = 1e-4, 1e-3  # of a draw's energy, so that it is off by about 1 % or 3 % of an sd


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner products (R,) of two records."""
    return np.einsum("trm,trm->r", a, b)


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, or 0 where b is not positive."""
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)


def batches(count: int, cells: int) -> list[int]:
    """``count`` records of so many ``cells`` in batches that stay small, and at least two for two cores."""
    most = max(1, min(BATCH_VALUES // cells, -(-count // 2)))
    return [min(most, count - start) for start in range(0, count, most)]


class RecordPrecision:
    """P for m complete series, from the precision ``between`` them in each band; and their ``own_noise`` (T, m).

    A subclass whose cells have a ``scale`` (T, m) gives it as a hint for the preconditioner.

    Attributes
    ----------
    times, series : ndarray of int, shape (n,)
        Of the open cells, series by series.
    weights : ndarray, shape (n,)
        D.
    enough : float
        A tolerance that leaves an error of half an sd in all cells together.
    """

    def __init__(
        self, between: SeriesPrecision, own_noise: np.ndarray, limit: StepLimit, scale: np.ndarray | None = None
    ) -> None:
        self.between = between
        self.basis = between.basis
        self.own_noise = own_noise
        self.limit = limit
        self.series, self.times = np.nonzero(own_noise.T)
        self.weights = 1 / own_noise[self.times, self.series]
        self.enough = 0.3 / max(own_noise.size, 1e5)
        if self.times.size:
            cell_scale = np.ones(self.times.size) if scale is None else scale[self.times, self.series]
            self._preconditioner = self._run_inverses(cell_scale)

    def _run_inverses(self, scale: np.ndarray) -> csr_array:
        """A block-diagonal matrix: for each run of open cells in a series, the inverse of its own precision."""
        basis = self.basis
        shares = basis.lag_weights[:, :LONGEST_RUN] * basis.counts[:, None] / basis.size
        shares[:, 1:] /= 2
        by_lag = self.between.diagonal.T @ shares
        position = np.arange(self.times.size)
        new_run = (np.diff(self.times, prepend=-2) != 1) | (np.diff(self.series, prepend=-1) != 0)
        within_run = position - np.maximum.accumulate(position * new_run)
        # A noisy value is held by its own weight, so long blocks of such would cost more than they give.
        longest = np.where(self.weights > 0, LONGEST_RUN // 8, LONGEST_RUN)
        starts = np.flatnonzero(within_run % longest == 0)
        lengths = np.diff(starts, append=position.size)
        rows, columns, values = [], [], []
        for length in np.unique(lengths):
            first = starts[lengths == length]
            steps = np.arange(length)
            cells = first[:, None] + steps
            blocks = by_lag[self.series[first]][:, np.abs(steps[:, None] - steps)]
            blocks[:, steps, steps] += self.weights[cells] * scale[cells] ** 2
            values.append((np.linalg.inv(blocks) * scale[cells][..., None] * scale[cells][:, None]).ravel())
            rows.append((first[:, None] + np.repeat(steps, length)).ravel())
            columns.append((first[:, None] + np.tile(steps, length)).ravel())
        at = np.concatenate(rows), np.concatenate(columns)
        return csr_array((np.concatenate(values), at), (position.size, position.size))

    def padded(self, x: np.ndarray) -> np.ndarray:
        """``x`` with zeros for any times that were added at the end to make the transform fast."""
        return np.pad(x, ((0, self.basis.size - len(x)), (0, 0), (0, 0)))

    def open_cells(self, x: np.ndarray) -> np.ndarray:
        """The open cells of a record, shape (n, R)."""
        return x.take(self._positions(x.shape))

    def _positions(self, shape: tuple[int, ...]) -> np.ndarray:
        """Where the open cells lie in a flat record, shape (n, R)."""
        _, count, m = shape
        return (self.times * count * m + self.series)[:, None] + m * np.arange(count)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """P x."""
        return self.basis.inverse(self.between.times(self.basis.forward(x)))

    def from_white(self, white: np.ndarray) -> np.ndarray:
        """Standard normals as a record whose covariance is P."""
        return self.basis.inverse(self.between.from_white(white))

    def _move(self, residual: np.ndarray, tolerance: float, energy: np.ndarray | None = None) -> np.ndarray:
        """The move d (n, R) of the open cells with (P + D) d = ``residual``, by conjugate gradients.

        The ``tolerance`` is relative to what the move leaves of the ``energy`` (R,); without that, to n.
        """
        shape = self.basis.size, residual.shape[1], self.own_noise.shape[1]
        positions = self._positions(shape)
        spread = np.zeros(shape, residual.dtype)
        moved = np.zeros_like(residual)
        direction = self._preconditioner @ residual
        size = np.einsum("nr,nr->r", residual, direction)
        left = np.full(size.shape, float(self.times.size)) if energy is None else energy
        floor = 1e-9 * left
        for _ in self.limit.steps():
            if np.all(size <= tolerance * np.maximum(left, floor)):
                break
            give_way()
            spread.reshape(-1)[positions] = direction
            response = self.apply(spread).take(positions)
            response += self.weights[:, None] * direction
            step = ratio(size, np.einsum("nr,nr->r", direction, response))
            moved += step * direction
            residual = residual - step * response
            if energy is not None:
                left = np.abs(left - step * size)
            scaled = self._preconditioner @ residual
            previous = size
            size = np.einsum("nr,nr->r", residual, scaled)
            direction *= ratio(size, previous)
            direction += scaled
        return moved

    def _moved(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        out = np.array(x, order="C")
        out.reshape(-1)[self._positions(x.shape)] += move
        return out

    def fill(self, x: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """``x`` with its open cells set to their conditional mean. What it holds in the gaps is a first guess."""
        if not self.times.size:
            return x
        image = self.apply(x)
        return self._moved(x, self._move(-self.open_cells(image), tolerance or self.enough, np.abs(dot(x, image))))

    def solve(self, x: np.ndarray, tolerance: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the known values' covariance, noise included, times ``x``; and ``fill`` of ``x``.

        The first is 0 in the gaps.
        """
        filled = self.fill(x, tolerance)
        image = np.ascontiguousarray(self.apply(filled))
        if self.times.size:
            # At an open cell it is both P · filled and D (x − filled). For a noisy one only the second is accurate.
            weights = self.weights[:, None]
            diagonal = self.basis.counts @ self.between.diagonal / self.basis.size
            trust = weights / (weights + diagonal[self.series, None])
            taken = self.open_cells(x) - self.open_cells(filled)
            blended = trust * self.open_cells(image) + (1 - trust) * weights * taken
            image.reshape(-1)[self._positions(x.shape)] = blended
        return image, filled

    def redraw(
        self, x: np.ndarray, white: np.ndarray, cell_white: np.ndarray, last: np.ndarray | None = None
    ) -> np.ndarray:
        """``x`` with its open cells drawn from their conditional distribution, sought from the ``last`` such draw.

        It solves (P + D) d = D x + Wᵀ ``white`` + √D ``cell_white``; these are records of standard normals.
        """
        if not self.times.size:
            return x
        start = x if last is None else last
        weights = self.weights[:, None]
        residual = self.open_cells(self.from_white(white) - self.apply(start))
        residual += weights * self.open_cells(x - start) + np.sqrt(weights) * self.open_cells(cell_white)
        return self._moved(start, self._move(residual, DRAW_TOLERANCE))

    def deviations(
        self, count: int, rng: np.random.Generator, tolerance: float = DRAW_TOLERANCE
    ) -> Iterator[np.ndarray]:
        """Records of ``count`` draws in all of the open cells' deviations from their conditional mean."""
        size, m = self.own_noise.shape

        def draw(normals: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            white, cell_white = normals
            residual = self.open_cells(self.from_white(white)) + np.sqrt(self.weights)[:, None] * cell_white
            return self._moved(np.zeros(white.shape), self._move(residual, tolerance))

        sizes = batches(count if self.times.size else 0, size * m)
        normals = ((rng.standard_normal((size, r, m)), rng.standard_normal((self.times.size, r))) for r in sizes)
        return in_threads(draw, normals)

    def whitened(self, x: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Rows (R, ·) whose inner products are xᵀ K⁻¹ x, for the known values' covariance K and ``x`` as ``filled``.

        That form is the least of fᵀ P f + (x − f)ᵀ D (x − f) over f, so an error in the filling counts only squared.
        """
        white = self.between.whiten(self.basis.forward(filled)).transpose(1, 0, 2).reshape(x.shape[1], -1)
        noisy = self.weights > 0
        taken = np.sqrt(self.weights[noisy]) * self.open_cells(x - filled)[noisy].T
        return np.hstack([white, taken])
