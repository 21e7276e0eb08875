"""The stations' own record, with the ties, delays and spells in which it departs from the LCM.

Each band's covariance has an inverse-Wishart prior centred on the LCM's (Le and Zidek 1992, Journal of Multivariate
Analysis). In the LCM's whitened coefficients that is a matrix M near the identity, shared by neighbouring bands. Its
imaginary part holds delays. The innovations that M leaves have a scale by time and series.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
from scipy.signal.windows import tukey
from scipy.special import multigammaln

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.scale import FOLDS, common_variance, doubt_of, own_variance
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import LatticeCovariance
from bayes_stlcm.solvers.lattice.precision import BandPrecision

BANDS, POOLED = 30, 3  # of the LCM's covariance, and of them to one M
SHORTEST, SWEEPS = 48, 8  # steps of a record that can show departures; rounds of drawing the gaps
EVIDENCE = 12.0  # nats, below which a band keeps the LCM's covariance
TRIAL, RUN = 0.06, 12  # the share of the record that is hidden to try the ties on, and the steps of its runs
LONGEST = 0.7  # the largest coherence that delays alone may give
DRAWS, BLOCK = 16, 640  # for the gaps' variances


@dataclass(frozen=True, eq=False)
class Departures:
    """What a record of m series at T times adds to the LCM.

    Attributes
    ----------
    ties : ndarray of complex, shape (groups, m, m)
        M, from the slowest bands to the fastest.
    weights : ndarray, shape (groups, 2)
        The record's share in the real and in the imaginary part of each; the rest is the LCM's.
    scale : ndarray, shape (T, m)
        Of the innovations.
    doubt : ndarray, shape (m,)
        The sd of the scale's logarithm.
    """

    ties: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    doubt: np.ndarray


def _power(M: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(M)
    return (
        vectors
        * np.maximum(values, 1e-12 * values[..., -1:])[..., None, :] ** exponent
        @ vectors.conj().swapaxes(-1, -2)
    )


def _sines(basis: CosineBasis, x: np.ndarray) -> np.ndarray:
    """The sine coefficients of ``x`` (T, ...) at the frequencies of the cosine ones."""
    return scipy.fft.dst(x, axis=0, norm="ortho")[basis.frequency - 1]


class _Filtered(BandPrecision):
    """P = Wᵀ S⁻² W, for a filter W with a complex matrix (bands, m, m) in each band, and a ``scale`` S (T, m)."""

    def __init__(self, basis: CosineBasis, W: np.ndarray, own_noise: np.ndarray, scale: np.ndarray) -> None:
        super().__init__(basis, np.ascontiguousarray((W.conj().swapaxes(1, 2) @ W).real), own_noise, scale)
        self._real, self._delays = W.real.astype(np.float32), W.imag.astype(np.float32) if W.imag.any() else None
        self._shrink, self._back = (
            (1 / scale[:, None]).astype(np.float32),
            np.argsort((basis.frequency - 1) % basis.size),
        )

    def innovations(self, x: np.ndarray) -> np.ndarray:
        """W x. A delay turns each cosine partly into a sine."""
        z = self.basis.forward(x.astype(np.float32))
        out = self.basis.inverse(self.by_band(z, self._real.swapaxes(1, 2)))
        if self._delays is not None:
            out -= scipy.fft.idst(self.by_band(z, self._delays.swapaxes(1, 2))[self._back], axis=0, norm="ortho")
        return out

    def shake(self, white: np.ndarray) -> np.ndarray:
        e = white.astype(np.float32) * self._shrink
        z = self.by_band(self.basis.forward(e), self._real)
        if self._delays is not None:
            z -= self.by_band(_sines(self.basis, e), self._delays)
        return self.basis.inverse(z).astype(float)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.shake(self.innovations(x) * self._shrink)


def _share(found: np.ndarray, n: int) -> float:
    """The weight n / (n + κ) of a sample covariance of n vectors beside the identity, by the evidence for κ."""
    values, m = np.maximum(np.linalg.eigvalsh(found), 0), len(found)

    def evidence(kappa: float) -> float:
        degrees = kappa + m + 1
        gammas = multigammaln((degrees + n) / 2, m) - multigammaln(degrees / 2, m)
        return gammas - n * m / 2 * np.log(kappa / 2) - (degrees + n) / 2 * np.log1p(n * values / kappa).sum()

    kappa = max(n * np.geomspace(0.01, 100, 30), key=evidence)
    return n / (n + kappa) if evidence(kappa) + n * values.sum() / 2 > EVIDENCE else 0.0


class Record:
    """The ``residuals`` of the series of ``layout``, under the LCM with these ``terms``."""

    def __init__(self, terms: Sequence[Term], layout: Data, residuals: Observed) -> None:
        self.lattice = lattice = layout.regular
        system = LatticeCovariance.of(terms, layout, residuals, BANDS)
        self.model, self.basis, self.p = system.spectral, system.spectral.basis, len(layout.variables)
        self.x = system.padded(lattice.spread(residuals.values).T[:, None])
        self.whiteners = self.whitener(system.covariances)
        # The lines stay the LCM's, and so do the slowest bands, which hold too few coefficients.
        self.pooled = np.flatnonzero(self.basis.edges[:-1] >= self.basis.lines + 2)[::-1]
        self.group = np.arange(self.pooled.size) // POOLED
        self.group = self.group.max(initial=0) - self.group

    @staticmethod
    def whitener(covariance: np.ndarray) -> np.ndarray:
        """The matrices W with W C Wᵀ = I that keep each series most like itself."""
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        return _power(covariance / sd[..., None] / sd[..., None, :], -0.5) / sd[..., None, :]

    def _filter(self, roots: np.ndarray, scale: np.ndarray, hidden: np.ndarray | bool = False) -> _Filtered:
        W = self.whiteners.astype(complex)
        W[self.pooled] = roots[self.group] @ W[self.pooled]
        return _Filtered(self.basis, W, np.where(hidden, np.inf, self.model.own_noise), scale.astype(float))

    def _scale(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A scale common to each variable's series times a slower one of each, and its doubt."""
        lattice, known = self.lattice, self.model.own_noise == 0
        squares = innovations.astype(float) ** 2
        squares /= ((squares * known).sum(axis=0) + 10) / (known.sum(axis=0) + 10)
        column, row = np.nonzero(known)
        fold = lattice.site % FOLDS
        common = common_variance(squares[known], column, lattice.variable[row], fold[row], (len(known), self.p))
        common = common[:, lattice.variable, 1 + fold]
        variance = common * own_variance(squares / common, known)
        variance *= ((squares / variance * known).sum(axis=0) + 10) / (known.sum(axis=0) + 10)
        left, changing = squares / variance, np.ptp(variance, axis=0) > 0
        doubt = [
            doubt_of(left[known & (lattice.variable == a)]) if known[:, lattice.variable == a].any() else 0
            for a in range(self.p)
        ]
        return np.sqrt(np.where(changing, variance, 1)), np.array(doubt)[lattice.variable] * changing

    def _ties(self, innovations: np.ndarray, ties: np.ndarray, delays: bool) -> tuple[np.ndarray, np.ndarray]:
        """New matrices M and their weights, from the standardized innovations (T, m) that ``ties`` left."""
        basis, m = self.basis, innovations.shape[1]
        z = basis.forward(innovations.astype(float))
        z[: basis.lines] = 0
        taper = tukey(basis.size, 0.1)[:, None]
        tapered = basis.inverse(z.copy()) * taper / np.sqrt(np.mean(taper**2))
        cosines, sines = basis.forward(tapered), _sines(basis, tapered)
        new, weights = np.empty_like(ties), np.zeros((len(ties), 2))
        for g, root in enumerate(_power(ties, 0.5)):
            rows = np.concatenate([np.arange(basis.size)[basis.slices[b]] for b in self.pooled[self.group == g]])
            n, turn = rows.size, cosines[rows].T @ sines[rows]
            found = root @ (z[rows].T @ z[rows] + 0.5j * (turn - turn.T)) @ root / n
            even = _power(found.real, 1)  # with few coefficients, earlier delays can leave it negative eigenvalues
            weights[g, 0] = _share(even, n)
            real = weights[g, 0] * even + (1 - weights[g, 0]) * np.eye(m)
            # Delays keep the share of their size that chance does not explain (James and Stein).
            size, chance = np.sum(found.imag**2), 1.1 * (np.trace(real) ** 2 - np.sum(real**2)) / n
            if delays and m > 1 and size > chance * (1 + 8 / m):
                # The two parts are estimated apart, so nothing else keeps their sum positive definite.
                white = _power(real, -0.5)
                weights[g, 1] = min(1 - chance / size, LONGEST / np.linalg.norm(white @ found.imag @ white, 2))
            new[g] = real + 1j * weights[g, 1] * found.imag
        return new, weights

    def learn(self, parts: Collection[str]) -> Departures | None:
        """The "departures", "delays" and "scale" among ``parts``, by drawing the gaps and estimating in turn."""
        (size, _, m), rng = self.x.shape, np.random.default_rng(0)
        if size < SHORTEST:
            return None
        ties, scale = np.tile(np.eye(m, dtype=complex), (int(self.group.max()) + 1, 1, 1)), np.ones((size, m))
        x, weights, doubt = None, np.zeros((len(ties), 2)), np.zeros(m)
        runs = rng.random((size // RUN + 2, m))[(np.arange(size)[:, None] + rng.integers(RUN, size=m)) // RUN, range(m)]
        hidden = (runs < TRIAL) & (self.model.own_noise == 0) & ("departures" in parts)
        for _ in range(int(np.clip(4 + 25 * np.mean(self.model.own_noise > 0), 4, SWEEPS))):
            precision = self._filter(_power(ties, -0.5), scale, hidden)
            x = precision.redraw(self.x, rng, x)
            innovations = precision.innovations(x)[:, 0]
            if "scale" in parts:
                scale, doubt = self._scale(innovations)
            if "departures" in parts:
                ties, weights = self._ties(innovations / scale, ties, "delays" in parts)
            if not weights.any() and (scale == 1).all():
                return None
        if weights.any() and hidden.any():
            ties, shares = self._tried(ties, scale, hidden)
            weights, precision = weights * shares, self._filter(_power(ties, -0.5), scale)
            if "scale" in parts:
                scale, doubt = self._scale(precision.innovations(precision.redraw(self.x, rng))[:, 0])
        steady = not weights.any() and (scale == 1).all()
        return None if steady else Departures(ties.astype(np.complex64), weights, scale.astype(np.float32), doubt)

    def _tried(self, ties: np.ndarray, scale: np.ndarray, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ``ties``, and the shares of their real and imaginary parts, that best fill the ``hidden`` (T, m) cells.

        The evidence alone overrates them, since a few episodes can look like many coefficients.
        """
        plain, sizes = np.eye(ties.shape[1]), np.sqrt(np.diagonal(self.model.precisions[-1]))

        def weakened(shares: tuple[float, float]) -> np.ndarray:
            return plain + shares[0] * (ties.real - plain) + 1j * shares[1] * ties.imag

        @cache
        def error(shares: tuple[float, float]) -> float:
            filled = self._filter(_power(weakened(shares), -0.5), scale, hidden).fill(self.x)
            return float((np.abs(filled - self.x)[:, 0] * sizes)[hidden].sum())

        best = min(((share, 0.0) for share in (0.0, 0.3, 0.6, 1.0)), key=error)
        if ties.imag.any():
            best = min((best, (best[0], best[0] / 2), (best[0], best[0])), key=error)
        return weakened(best), np.array(best)

    def precisions(self, departures: Departures) -> tuple[np.ndarray, np.ndarray]:
        """The precision (m, m) of the series at one time given all other times: the LCM's, and the record's own."""
        own = self._filter(_power(departures.ties.astype(complex), -0.5), np.ones(departures.scale.shape))
        model, record = (np.average(P.precisions, axis=0, weights=self.basis.counts) for P in (self.model, own))
        level = np.sqrt(np.mean(departures.scale.astype(float) ** 2, axis=0))
        return model, record / level / level[:, None]

    def fill(
        self, cells: tuple[np.ndarray, np.ndarray], departures: Departures | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Callable[[int, np.random.Generator], Iterator[np.ndarray]], str]:
        """The fields of ``Filled`` after ``covered``, for the ``cells`` (times, series)."""
        whole = steady = self.model
        scale, doubt, method = np.ones(whole.own_noise.shape), np.zeros(self.x.shape[2]), "the spectral covariance"
        if departures is not None:
            scale, doubt = departures.scale.astype(float), departures.doubt
            whole = self._filter(_power(departures.ties.astype(complex), -0.5), scale)
            steady = BandPrecision(self.basis, whole.precisions, whole.own_noise / scale**2)
            method = "the stations' own ties and scales"
        mean = whole.fill(self.x)[:, 0]
        variance = steady.variances(DRAWS, BLOCK, np.random.default_rng(0))[0] * scale**2

        def deviations(count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
            for batch in steady.deviations(count, rng, 1e-4):
                yield from (batch[cells[0], :, cells[1]] * scale[cells][:, None]).T

        method = f"gaps from {method}, with variances exact within blocks and from {DRAWS} draws beyond"
        return mean[cells], variance[cells], doubt[cells[1]], deviations, method
