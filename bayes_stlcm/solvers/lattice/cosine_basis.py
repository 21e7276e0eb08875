"""An orthonormal basis in time that nearly diagonalizes stationary covariances."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft


class CosineBasis:
    """The DCT-II on T times, with its frequencies pooled in bands.

    An undamped cycle would leak into all cosines. The basis is therefore turned, as little as
    possible, until each cycle lies in two basis vectors, as a constant lies in one. These *lines*
    come first, each as a band of its own.

    Attributes
    ----------
    edges : ndarray of int, shape (bands + 1,)
        Band b holds the coefficients ``edges[b]:edges[b + 1]``.
    lines : int
        The number of coefficients that carry the constant and the cycles.
    """

    def __init__(self, size: int, bands: int, periods: Sequence[float] = ()) -> None:
        self.size = size
        # The turn is z + (z @ left) @ right: a product of Householder reflections.
        self._left = np.zeros((size, 0))
        self._right = np.zeros((0, size))
        groups = [[0]]
        for period in periods:
            phase = 2 * np.pi * (np.arange(size) - (size - 1) / 2) / period
            groups.append([])
            for wave in (np.cos(phase), np.sin(phase)):
                groups[-1] += self._isolate(wave, sum(groups, []))
        self.lines = len(sum(groups, []))
        rest = np.setdiff1d(np.arange(size), sum(groups, []))
        # Bands of equal width in frequency^(1/4) balance the many fast values against the steep slow ones.
        cuts = np.ceil(rest.size * np.linspace(0, 1, bands + 1) ** 4) if bands < rest.size else range(rest.size)
        groups += [list(band) for band in np.split(rest, np.unique(cuts).astype(int))]
        self._order = np.array(sum(groups, []), dtype=int)
        self._back = np.argsort(self._order)
        self.edges = np.cumsum([0] + [len(group) for group in groups if group])
        self.counts = np.diff(self.edges)
        self.slices = [slice(a, b) for a, b in zip(self.edges[:-1], self.edges[1:], strict=True)]

    def _isolate(self, wave: np.ndarray, taken: list[int]) -> list[int]:
        """Add the reflection that puts ``wave`` on one coefficient besides those ``taken``; return that, if any."""
        v = scipy.fft.dct(wave, norm="ortho")
        v += v @ self._left @ self._right
        v[taken] = 0
        if v @ v < 1e-16 * self.size:
            return []
        k = int(np.argmax(np.abs(v)))
        v[k] += np.copysign(np.linalg.norm(v), v[k])
        v /= np.linalg.norm(v)
        self._left = np.column_stack([self._left, v + self._left @ (self._right @ v)])
        self._right = np.vstack([self._right, -2 * v])
        return [k]

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The coefficients, band by band, of series along axis 0."""
        z = scipy.fft.dct(x, axis=0, norm="ortho")
        if not self._right.size:
            return z
        flat = z.reshape(self.size, -1)
        flat += self._right.T.astype(z.dtype) @ (self._left.T.astype(z.dtype) @ flat)
        return flat[self._order].reshape(x.shape)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """The series of coefficients along axis 0."""
        if self._right.size:
            flat = z.reshape(self.size, -1)[self._back]
            z = (flat + self._left.astype(z.dtype) @ (self._right.astype(z.dtype) @ flat)).reshape(z.shape)
        return scipy.fft.idct(z, axis=0, norm="ortho")

    @cached_property
    def frequency(self) -> np.ndarray:
        """The number of half turns over the record that each coefficient stands for, shape (T,)."""
        return self._order

    @cached_property
    def cosine_sums(self) -> np.ndarray:
        """w, shape (2 T, bands): w[|t − u|] + w[t + u + 1] is each band's projection between the times t and u.

        It leaves out the small turn towards the cycles.
        """
        member = np.zeros((2 * self.size, len(self.slices)))
        member[self._order, np.repeat(np.arange(len(self.slices)), self.counts)] = 1 / self.size
        member[0] /= 2
        return np.ascontiguousarray(scipy.fft.fft(member, axis=0).real)

    @cached_property
    def lag_weights(self) -> np.ndarray:
        """M, shape (bands, T): M @ ρ(0 … T − 1) is the exact mean variance of each band's coefficients."""
        size = self.size
        lags = np.arange(size)

        def spectrum(coefficients: np.ndarray) -> np.ndarray:
            return scipy.fft.rfft(scipy.fft.idct(coefficients, norm="ortho"), 2 * size)

        weights = np.empty((len(self.slices), size))
        left = spectrum(self._left.T)
        cosecant = np.concatenate([[0], 1 / np.sin(np.pi * lags[1:] / size)])
        for b, band in enumerate(self.slices):
            member = np.zeros(size)
            member[self._order[band]] = 1
            # A cosine's lagged products sum to ((T − l) cos ωl − sin ωl / sin ω) / T.
            cosines, sines = scipy.fft.rfft([member, member * cosecant], 2 * size)[:, :size]
            right = self._right * member
            turned = (left.conj() * (2 * spectrum(right) + right @ right.T @ left)).real.sum(axis=0)
            weights[b] = ((size - lags) * cosines.real + sines.imag) / size + scipy.fft.irfft(turned)[:size]
        weights[:, 1:] *= 2
        return weights / self.counts[:, None]


@lru_cache(maxsize=8)
def cosine_basis(size: int, bands: int, periods: tuple[float, ...]) -> CosineBasis:
    """A cached ``CosineBasis``; ``periods`` are in time steps."""
    return CosineBasis(size, bands, sorted({round(period, 9) for period in periods}))
