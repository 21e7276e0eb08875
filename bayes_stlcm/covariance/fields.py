"""Unconditional Gaussian fields, built from separable terms."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.linalg import lapack

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM, Sites, Term
from bayes_stlcm.covariance.marginals import Constant, Cosine, Marginal, Nugget, Structure
from bayes_stlcm.errors import require_memory

EXACT_POINTS = 3000  # the largest correlation matrix that is factorized
WAVES = 512


def root(matrix: np.ndarray) -> np.ndarray:
    """F of shape (n, rank) with F Fᵀ = ``matrix``, which is positive semidefinite."""
    sd = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    factor, pivots, rank, _ = lapack.dpstrf(matrix / sd / sd[:, None], lower=1, tol=1e-13)
    out = np.empty((len(matrix), rank))
    out[pivots - 1] = np.tril(factor[:, :rank])
    return out * sd[:, None]


def correlation_matrix(marginal: Marginal | Structure, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlations (n1, n2) between places of shapes (n1, 2) and (n2, 2)."""
    return marginal.correlation(first[:, :1] - second[:, 0], first[:, 1:] - second[:, 1])


def reach_of(xy: np.ndarray, t: np.ndarray) -> Reach:
    """Bounds on the lags between places ``xy`` and times ``t``, rounded up so that quadratures are reused."""
    lags = max(np.hypot(*np.ptp(xy, axis=0)), 1e-30), max(np.ptp(t), 1e-30)
    return Reach(*(float(2 ** np.ceil(np.log2(lag))) for lag in lags))


def waves(phase: np.ndarray) -> np.ndarray:
    """Random Fourier features (n, 2F) of phases (n, F); each row has length 1."""
    turns = phase / (2 * np.pi)
    reduced = (2 * np.pi * (turns - np.round(turns))).astype(np.float32)  # single precision is much faster
    return np.concatenate([np.cos(reduced), np.sin(reduced)], axis=1) / np.float32(np.sqrt(phase.shape[1]))


def time_series(marginal: Marginal, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent series with this correlation at the distinct, ascending times ``t``; (count, T)."""
    out = np.zeros((count, t.size))
    for s in marginal.structures:
        out += np.sqrt(s.sill / marginal.sill) * _series(s, t, count, rng)
    return out


def _series(s: Structure, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    if isinstance(s, Nugget):
        return rng.standard_normal((count, t.size))
    if isinstance(s, Constant):
        return rng.standard_normal((count, 1))
    if isinstance(s, Cosine):
        phase = 2 * np.pi * t / s.period
        return rng.standard_normal((count, 2)) @ np.stack([np.cos(phase), np.sin(phase)])
    embedded = _circulant_series(s, t, count, rng) if t.size > 200 else None
    if embedded is not None:
        return embedded
    if t.size <= EXACT_POINTS:
        factor = root(s.correlation(t[:, None] - t))
    else:
        factor = waves(np.outer(t - t[0], s.frequencies(rng, WAVES)[:, 0]))
    return rng.standard_normal((count, factor.shape[1])) @ factor.T


def _circulant_series(s: Structure, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray | None:
    """Exact draws by circulant embedding; None unless the times are regular and the embedding is valid."""
    step = np.diff(t).min()
    index = (t - t[0]) / step
    if index[-1] > 20 * t.size or np.abs(index - np.round(index)).max() > 1e-6:
        return None
    for padding in (1, 4):
        half = scipy.fft.next_fast_len(padding * (int(index[-1]) + 2), real=True)
        spectrum = scipy.fft.dct(s.correlation(step * np.arange(half + 1)), type=1)
        if spectrum.min() > -1e-12 * spectrum.max():
            noise = scipy.fft.rfft(rng.standard_normal((count, 2 * half)))
            return scipy.fft.irfft(noise * np.sqrt(np.maximum(spectrum, 0)))[:, np.round(index).astype(int)]
    return None


def mixed_series(term: Term, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent multivariate series with covariance B · ρt(u); shape (count, p, T)."""
    mix = root(term.B)
    return mix @ time_series(term.time, t, count * mix.shape[1], rng).reshape(count, mix.shape[1], t.size)


def product_field(term: Term, xy: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One term's field at every distinct place (s, 2) and distinct ascending time (T,); shape (s, p, T)."""
    factor = root(correlation_matrix(term.space, xy, xy))
    return np.tensordot(factor, mixed_series(term, t, factor.shape[1], rng), 1)


def wave_field(terms: Sequence[Term], sites: Sites, key: Sequence[int], noise_key: Sequence[int]) -> np.ndarray:
    """A field at any number of values, shape (n,), as a sum of random waves.

    Its covariance is exact; it is Gaussian in the limit of many waves. The waves depend on ``key``
    alone, so that separate calls give one field. Nuggets in space, which need no such link, use
    ``noise_key``.
    """
    out = np.zeros(sites.t.size)
    place = np.unique(sites.xy, axis=0, return_inverse=True)[1].ravel()
    for i, term in enumerate(terms):
        mix = root(term.B)[sites.variable]
        pairs = [(s, u) for s in term.space.structures for u in term.time.structures]
        for j, (space, time) in enumerate(pairs):
            share = space.sill * time.sill / (term.space.sill * term.time.sill)
            rng = np.random.default_rng([*(noise_key if isinstance(space, Nugget) else key), i, j])
            count = int(np.clip(WAVES * 3 * share / len(terms), 32, WAVES))
            out += np.sqrt(share) * (mix * _wave_sum(space, time, sites, place, mix.shape[1], count, rng)).sum(axis=1)
    return out


def _wave_sum(
    space: Structure,
    time: Structure,
    sites: Sites,
    place: np.ndarray,
    rank: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``rank`` independent fields with correlation ρs · ρt; shape (n, rank).

    A nugget gives each place (or time) its own random phases, which makes them uncorrelated.
    """
    if isinstance(space, Nugget) and isinstance(time, Nugget | Constant):
        cells = np.column_stack([place, sites.t * isinstance(time, Nugget)])
        cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        return rng.standard_normal((cell.max() + 1, rank))[cell]
    in_space = np.zeros((count, 2)) if isinstance(space, Nugget) else space.frequencies(rng, count)
    if isinstance(time, Nugget):
        in_time = rng.uniform(0, 1e6, count)
    else:
        in_time = time.frequencies(rng, count)[:, 0] * rng.choice([-1, 1], count)
    weights = rng.standard_normal((2 * count, rank)).astype(np.float32)
    offsets = rng.uniform(0, 1e6, count) if isinstance(space, Nugget) else np.zeros(count)
    frequencies = np.column_stack([in_space, in_time, offsets]).T
    coordinates = np.column_stack([sites.xy, sites.t, place])
    chunks = np.array_split(coordinates, 1 + len(coordinates) // 512)
    return np.concatenate([waves(chunk @ frequencies) @ weights for chunk in chunks])


def gaussian_field(model: LCM, sites: Sites, rng: np.random.Generator) -> np.ndarray:
    """A zero-mean draw at ``sites``, shape (n,). Exact, unless they are many and form no lattice."""
    xy, place = np.unique(sites.xy, axis=0, return_inverse=True)
    t, column = np.unique(sites.t, return_inverse=True)
    n = sites.t.size
    if model.separable and len(xy) <= EXACT_POINTS and len(xy) * t.size <= 20 * n:
        field = sum(product_field(term, xy, t, rng) for term in model.terms(reach_of(xy, t)))
        return np.asarray(field)[place.ravel(), sites.variable, column]
    if n <= 2 * EXACT_POINTS or not model.separable or not all(basic.planar for basic in model.basics):
        require_memory(32.0 * n * n, f"Simulating {n:,} values from this model", "Simulate fewer values.")
        factor = root(model.between(sites, sites))
        return factor @ rng.standard_normal(factor.shape[1])
    key = [int(rng.integers(2**62))]
    return wave_field(model.terms(reach_of(xy, t)), sites, key, key)
