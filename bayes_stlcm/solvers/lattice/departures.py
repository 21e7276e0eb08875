"""The stations' own record, with the ties and spells in which it departs from the LCM.

Each band's covariance has an inverse-Wishart prior centred on the LCM's (Le and Zidek 1992, Journal of Multivariate
Analysis). In the LCM's whitened coefficients that is a matrix M near the identity, shared by neighbouring bands. The
innovations that M leaves have a scale by time and series. In fits saved by 0.2.0 or earlier, M may have an imaginary
part, which holds delays.

Every part is shrunk continuously towards nothing, and random numbers follow the series wherever they stand in the
data, so that the result does not depend on the order of the stations or of the variables.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import multigammaln, softmax

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.spells import common_variance, doubt_of, folds_of, own_variance
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.covariance import band_covariances, record_precision, series_noise
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.lattice.series_precision import DensePrecision, by_band
from bayes_stlcm.solvers.steps import StepLimit

BANDS, POOLED = 30, 3  # of the LCM's covariance, and of them to one M
SHORTEST, SWEEPS = 48, 8  # steps of a record that can show departures; rounds of drawing the gaps
EVIDENCE = 6.0, 18.0  # nats, over which the weight of a band's own covariance rises from nothing to its estimate
TRIAL, RUN = 0.06, 12  # the share of the record that is hidden to try the ties on, and the steps of its runs


@dataclass(frozen=True, eq=False)
class Departures:
    """What a record of m series at T times adds to the LCM.

    Attributes
    ----------
    ties : ndarray, shape (groups, m, m)
        M, from the slowest bands to the fastest.
    weights : ndarray, shape (groups,)
        The record's share in each; the rest is the LCM's.
    scale : ndarray, shape (T, m)
        Of the innovations.
    doubt : ndarray, shape (m,)
        The sd of the scale's logarithm.
    """

    ties: np.ndarray
    weights: np.ndarray
    scale: np.ndarray
    doubt: np.ndarray


class Gaps(NamedTuple):
    """A record's ``mean`` (T, m) given its values. Its errors are those of ``precision`` times ``scale`` (T, m)."""

    mean: np.ndarray
    precision: RecordPrecision
    scale: np.ndarray


def _power(M: np.ndarray, exponent: float) -> np.ndarray:
    """Of Hermitian matrices (..., m, m), with their eigenvalues kept positive."""
    values, vectors = np.linalg.eigh(M if M.imag.any() else M.real)
    values = np.maximum(values, 1e-12 * values[..., -1:])
    return vectors * values[..., None, :] ** exponent @ vectors.conj().swapaxes(-1, -2)


def even_whitener(covariance: np.ndarray) -> np.ndarray:
    """The matrices W with W C Wᵀ = I that keep each series most like itself."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return _power(covariance / sd[..., None] / sd[..., None, :], -0.5) / sd[..., None, :]


def _sines(basis: CosineBasis, x: np.ndarray) -> np.ndarray:
    """The sine coefficients of ``x`` (T, ...) at the frequencies of the cosine ones."""
    return scipy.fft.dst(x, axis=0, norm="ortho")[basis.frequency - 1]


class _Filter:
    """W, with a complex matrix (bands, m, m) in each band. Its imaginary part turns each cosine partly into a sine."""

    def __init__(self, basis: CosineBasis, W: np.ndarray) -> None:
        self.basis = basis
        self.between = DensePrecision(basis, np.ascontiguousarray((W.conj().swapaxes(1, 2) @ W).real))
        self._real = W.real.astype(np.float32)
        self._delays = W.imag.astype(np.float32) if W.imag.any() else None
        self._by_frequency = np.argsort((basis.frequency - 1) % basis.size)

    def innovations(self, x: np.ndarray) -> np.ndarray:
        """W x."""
        z = self.basis.forward(x.astype(np.float32))
        out = self.basis.inverse(by_band(self.basis, z, self._real.swapaxes(1, 2)))
        if self._delays is not None:
            sines = by_band(self.basis, z, self._delays.swapaxes(1, 2))[self._by_frequency]
            out -= scipy.fft.idst(sines, axis=0, norm="ortho")
        return out

    def transposed(self, e: np.ndarray) -> np.ndarray:
        """Wᵀ e."""
        z = by_band(self.basis, self.basis.forward(e), self._real)
        if self._delays is not None:
            z -= by_band(self.basis, _sines(self.basis, e), self._delays)
        return self.basis.inverse(z).astype(float)


class _FilteredPrecision(RecordPrecision):
    """P = Wᵀ S⁻² W, for a filter W and a ``scale`` S (T, m)."""

    def __init__(self, filter_: _Filter, scale: np.ndarray, own_noise: np.ndarray, limit: StepLimit) -> None:
        super().__init__(filter_.between, own_noise, limit, scale.astype(float))
        self.filter = filter_
        self._inverse_scale = (1 / scale[:, None]).astype(np.float32)

    def from_white(self, white: np.ndarray) -> np.ndarray:
        return self.filter.transposed(white.astype(np.float32) * self._inverse_scale)

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.from_white(self.filter.innovations(x) * self._inverse_scale)


def _sample_weight(values: np.ndarray, n: int) -> float:
    """The weight of a sample covariance of n vectors, with these eigenvalues, beside the identity.

    It is the mean of n / (n + κ) under the evidence for the prior's concentration κ, and less where even the best κ
    does little better than the identity itself.
    """
    m = values.size
    kappa = n * np.geomspace(0.01, 100, 120)
    degrees = kappa + m + 1
    evidence = multigammaln((degrees + n) / 2, m) - multigammaln(degrees / 2, m) - n * m / 2 * np.log(kappa / 2)
    evidence -= (degrees + n) / 2 * np.log1p(n * values / kappa[:, None]).sum(axis=1)
    gain = evidence.max() + n * values.sum() / 2
    return float(softmax(evidence) @ (n / (n + kappa))) * float(np.interp(gain, EVIDENCE, (0, 1)))


def _blended(shares: Sequence[float], errors: np.ndarray) -> float:
    """The mean of the ``shares`` that leave ``errors`` (shares, cells) within about a standard error of the least."""
    totals = errors.sum(axis=1)
    # The cells of a run err alike, so that about a third of them count.
    error = np.sqrt(3 * np.sum((errors[-1] - errors[0]) ** 2)) / (len(shares) - 1)
    return float(np.average(shares, weights=np.maximum(error + 1e-12 - (totals - totals.min()), 0)))


class StationRecord:
    """The ``residuals`` of the series of ``layout``, under the LCM with these ``terms``."""

    def __init__(
        self, terms: Sequence[Term], layout: Data, residuals: Observed, limit: StepLimit | None = None
    ) -> None:
        self.layout = layout
        self.lattice = lattice = layout.regular
        self.model = record_precision(terms, layout, residuals, BANDS, limit or StepLimit())
        self.basis = self.model.basis
        self.x = self.model.padded(lattice.spread(residuals.values).T[:, None])
        self.whiteners = even_whitener(band_covariances(terms, layout, series_noise(lattice, residuals), self.basis))
        # The lines stay the LCM's, and so do the slowest bands, which hold too few coefficients.
        self.pooled = np.flatnonzero(self.basis.edges[:-1] >= self.basis.lines + 2)[::-1]
        from_fastest = np.arange(self.pooled.size) // POOLED
        self.group = from_fastest.max(initial=0) - from_fastest
        # Each series' place in an order that follows from its own values.
        totals = np.bincount(lattice.row, layout.values * np.sqrt(2 + lattice.column))
        self.rank = np.argsort(np.argsort(totals, kind="stable"))

    def _precision(self, roots: np.ndarray, scale: np.ndarray, hidden: np.ndarray | bool = False) -> _FilteredPrecision:
        """For the matrices M^(−1/2), with the cells that are ``hidden`` as further gaps."""
        W = self.whiteners.astype(roots.dtype)
        W[self.pooled] = roots[self.group] @ W[self.pooled]
        own_noise = np.where(hidden, np.inf, self.model.own_noise)
        return _FilteredPrecision(_Filter(self.basis, W), scale, own_noise, self.model.limit)

    def _redrawn(self, precision: RecordPrecision, rng: np.random.Generator, last: np.ndarray | None) -> np.ndarray:
        white, cell_white = rng.standard_normal((2, *self.x.shape))[..., self.rank]
        return precision.redraw(self.x, white, cell_white, last)

    def _scale(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A scale (T, m) common to each variable's series times a slower one of each, and its doubt (m,)."""
        lattice = self.lattice
        p = len(self.layout.variables)
        # A value counts unless its own noise exceeds its variance given all others.
        known = self.model.own_noise * np.average(self.model.between.diagonal, 0, self.basis.counts) < 1
        if not known.any():
            return np.ones(known.shape), np.zeros(known.shape[1])

        def level(squares: np.ndarray) -> np.ndarray:
            return ((squares * known).sum(axis=0) + 10) / (known.sum(axis=0) + 10)

        squares = innovations.astype(float) ** 2
        squares /= level(squares)
        row, column = np.nonzero(known.T[np.argsort(self.rank)])
        row = np.argsort(self.rank)[row]
        fold = folds_of(self.layout)[lattice.site]
        common = common_variance(squares[column, row], column, lattice.variable[row], fold[row], (len(known), p))
        common = common[:, lattice.variable, 1 + fold]
        variance = common * own_variance(squares / common, known)
        variance *= level(squares / variance)
        changing = np.ptp(variance, axis=0) > 0
        doubt = np.zeros(p)
        for a in np.unique(lattice.variable[row]):
            doubt[a] = doubt_of((squares / variance)[known & (lattice.variable == a)])
        return np.sqrt(np.where(changing, variance, 1)), np.where(changing, doubt[lattice.variable], 0)

    def _ties(self, innovations: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """New matrices M and their weights, from the standardized innovations (T, m) that M^(1/2) = ``roots`` left."""
        basis = self.basis
        z = basis.forward(innovations.astype(float))
        ties = np.empty(roots.shape)
        weights = np.empty(len(roots))
        for g, root in enumerate(roots):
            coefficients = np.concatenate([z[basis.slices[b]] for b in self.pooled[self.group == g]]) @ root
            sample = coefficients.T @ coefficients / len(coefficients)
            weights[g] = _sample_weight(np.linalg.eigvalsh(sample), len(coefficients))
            ties[g] = _weakened(sample, weights[g])
        return ties, weights

    def _trial_cells(self, rng: np.random.Generator) -> np.ndarray:
        """Runs of known cells (T, m) to hide."""
        size, _, m = self.x.shape
        run = (np.arange(size)[:, None] + rng.integers(RUN, size=m)) // RUN
        hidden = rng.random((size // RUN + 2, m))[run, np.arange(m)] < TRIAL
        return hidden[:, self.rank] & (self.model.own_noise == 0)

    def learn(self, parts: Collection[str]) -> Departures | None:
        """The "departures" and "scale" among ``parts``, by drawing the gaps and estimating in turn."""
        size, _, m = self.x.shape
        if size < SHORTEST:
            return None
        rng = np.random.default_rng(0)
        hidden = self._trial_cells(rng) & ("departures" in parts)
        ties = inverse_roots = np.tile(np.eye(m), (int(self.group.max()) + 1, 1, 1))
        weights = np.zeros(len(ties))
        scale = np.ones((size, m))
        doubt = np.zeros(m)
        x = None
        for _ in range(int(np.clip(4 + 25 * np.mean(np.isinf(self.model.own_noise)), 4, SWEEPS))):
            precision = self._precision(inverse_roots, scale, hidden)
            x = self._redrawn(precision, rng, x)
            innovations = precision.filter.innovations(x)[:, 0]
            if "scale" in parts:
                scale, doubt = self._scale(innovations)
            if "departures" in parts:
                ties, weights = self._ties(innovations / scale, ties @ inverse_roots)
                inverse_roots = _power(ties, -0.5)
            if not weights.any() and (scale == 1).all():
                return None
        if weights.any() and hidden.any():
            assert x is not None
            share = self._tried(ties, scale, hidden, x)
            ties = _weakened(ties, share)
            weights *= share
            if "scale" in parts:
                precision = self._precision(_power(ties, -0.5), scale)
                scale, doubt = self._scale(precision.filter.innovations(self._redrawn(precision, rng, None))[:, 0])
        if not weights.any() and (scale == 1).all():
            return None
        return Departures(ties.astype(np.float32), weights, scale.astype(np.float32), doubt)

    def _tried(self, ties: np.ndarray, scale: np.ndarray, hidden: np.ndarray, guess: np.ndarray) -> float:
        """The share of the ``ties`` that best fills the ``hidden`` (T, m) cells.

        The evidence alone overrates the ties, since a few episodes can look like many coefficients.
        """
        sizes = np.sqrt(self.model.between.diagonal[-1])
        gaps = (hidden | np.isinf(self.model.own_noise))[:, None]

        def errors(share: float) -> np.ndarray:
            nonlocal guess
            precision = self._precision(_power(_weakened(ties, share), -0.5), scale, hidden)
            guess = precision.fill(np.where(gaps, guess, self.x))
            return (np.abs(guess - self.x)[:, 0] * sizes)[hidden]

        shares = 0.0, 0.3, 0.6, 1.0
        return _blended(shares, np.stack([errors(share) for share in shares]))

    def precisions(self, departures: Departures) -> tuple[np.ndarray, np.ndarray]:
        """The precision (m, m) of the series at one time given all other times: the LCM's, and the record's own."""
        tied = self._precision(_power(departures.ties.astype(complex), -0.5), np.ones(departures.scale.shape))
        m = self.x.shape[2]
        assumed, found = (
            np.average(precision.between.entries, axis=1, weights=self.basis.counts).reshape(m, m)
            for precision in (self.model, tied)
        )
        level = np.sqrt(np.mean(departures.scale.astype(float) ** 2, axis=0))
        return assumed, found / level / level[:, None]

    def gaps(self, departures: Departures) -> Gaps:
        """The record under the ``departures``. The variances are those of a steady record, times the local scale."""
        scale = departures.scale.astype(float)
        whole = self._precision(_power(departures.ties.astype(complex), -0.5), scale)
        steady = RecordPrecision(whole.between, whole.own_noise / scale**2, whole.limit)
        return Gaps(whole.fill(self.x)[:, 0], steady, scale)


def _weakened(ties: np.ndarray, share: float) -> np.ndarray:
    """The ``ties`` (..., m, m) with this ``share`` of their distance from the identity."""
    identity = np.eye(ties.shape[-1])
    return identity + share * (ties - identity)
