"""Unconditional Gaussian fields, built from separable terms."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
import scipy.fft
from scipy.linalg import lapack
from scipy.special import ndtri

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM, Sites, Term, differences
from bayes_stlcm.covariance.marginals import Cosine, Marginal, Structure
from bayes_stlcm.errors import require_memory

EXACT_POINTS = 3000  # the largest correlation matrix that is factorized
WAVES = 512


def root(matrix: np.ndarray) -> np.ndarray:
    """F of shape (n, rank) with F Fᵀ = ``matrix``, which is positive semidefinite."""
    variances = np.diag(matrix)
    if np.all(variances == 1) and np.count_nonzero(matrix) == variances.size:
        return matrix  # a nugget's correlations
    sd = np.sqrt(np.where(variances > 0, variances, 1))  # a variable without variance stays a row of zeros
    factor, pivots, rank, _ = lapack.dpstrf(matrix / sd / sd[:, None], lower=1, tol=1e-13)
    out = np.empty((len(matrix), rank))
    out[pivots - 1] = np.tril(factor[:, :rank])
    return out * sd[:, None]


def correlation_matrix(marginal: Marginal | Structure, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The correlations (n1, n2) between places of shapes (n1, 2 + k) and (n2, 2 + k), with k attributes."""
    return marginal.at(*differences(first, second))


def reach_of(xy: np.ndarray, t: np.ndarray) -> Reach:
    """Bounds on the lags between places ``xy`` and times ``t``, rounded up so that quadratures are reused."""
    lags = max(np.hypot(*np.ptp(xy[:, :2], axis=0)), 1e-30), max(np.ptp(t), 1e-30)
    return Reach(*(float(2 ** np.ceil(np.log2(lag))) for lag in lags))


def waves(phase: np.ndarray) -> np.ndarray:
    """Random Fourier features (n, 2F) of phases (n, F); each row has length 1."""
    turns = phase / (2 * np.pi)
    reduced = (2 * np.pi * (turns - np.round(turns))).astype(np.float32)  # single precision is much faster
    return np.concatenate([np.cos(reduced), np.sin(reduced)], axis=1) / np.float32(np.sqrt(phase.shape[1]))


def grid_waves(xy: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """``waves`` of the phases xy @ ``frequencies`` (d, F), with each sine beside its cosine; quick on a grid.

    Only the first d columns of ``xy`` count.
    """
    count = frequencies.shape[1]

    def along(axis: int) -> np.ndarray:
        distinct, index = np.unique(xy[:, axis], return_inverse=True)
        parts = waves(np.outer(distinct, frequencies[axis])) * (count**0.5 if axis else 1)
        return (parts[:, :count] + 1j * parts[:, count:])[index]

    turns = along(0)
    for axis in range(1, len(frequencies)):
        turns *= along(axis)
    return turns.view(np.float32)


def time_series(marginal: Marginal, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent series with this correlation at the distinct, ascending times ``t``; (count, T)."""
    out = np.zeros((count, t.size))
    for s in marginal.structures:
        out += np.sqrt(s.sill / marginal.sill) * structure_series(s, t, count, rng)
    return out


def structure_series(s: Structure, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``time_series`` of one structure."""
    if s.white:
        return rng.standard_normal((count, t.size))
    if s.flat:
        return rng.standard_normal((count, 1))
    if isinstance(s, Cosine):
        phase = 2 * np.pi * t / s.period
        return rng.standard_normal((count, 2)) @ np.stack([np.cos(phase), np.sin(phase)])
    if (circle := embedding(s, t)) is not None:
        amplitudes, index = circle
        noise = scipy.fft.rfft(rng.standard_normal((count, 2 * (amplitudes.size - 1))))
        return scipy.fft.irfft(noise * amplitudes)[:, index]
    if t.size <= EXACT_POINTS:
        factor = root(s.correlation(t[:, None] - t))
    else:
        factor = waves(np.outer(t - t[0], s.frequencies(rng, WAVES)[:, 0]))
    return rng.standard_normal((count, factor.shape[1])) @ factor.T


def on_steps(t: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The step between the ascending times ``t``, and the number (T,) of each; None unless they fill a regular axis."""
    if t.size < 2:
        return None
    step = float(np.diff(t).min())
    index = (t - t[0]) / step
    if index[-1] > 20 * t.size or np.abs(index - np.round(index)).max() > 1e-6:
        return None
    return step, np.round(index).astype(int)


def embedding(s: Structure, t: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The root (N + 1,) of the spectrum of ``s`` on a circle of 2 N steps, and the steps (T,) of the times on it.

    None unless the times are many and regular, and this circulant embedding is valid.
    """
    if t.size <= 200 or (axis := on_steps(t)) is None:
        return None
    step, index = axis
    for padding in (1, 4):
        half = scipy.fft.next_fast_len(padding * (int(index[-1]) + 2), real=True)
        spectrum = scipy.fft.dct(s.correlation(step * np.arange(half + 1)), type=1)
        if spectrum.min() > -1e-12 * spectrum.max():
            return np.sqrt(np.maximum(spectrum, 0)), index
    return None


def mixed_series(term: Term, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent multivariate series with covariance B · ρt(u); shape (count, p, T)."""
    mix = root(term.B)
    return mix @ time_series(term.time, t, count * mix.shape[1], rng).reshape(count, mix.shape[1], t.size)


def product_field(term: Term, xy: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One term's field at every distinct place (s, 2 + k) and distinct ascending time (T,); shape (s, p, T)."""
    return _spread_field(term, root(correlation_matrix(term.space, xy, xy)), t, rng)


def _spread_field(term: Term, factor: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``product_field``, from a root ``factor`` of the places' correlations."""
    return np.tensordot(factor, mixed_series(term, t, factor.shape[1], rng), 1)


def white_noise(coordinates: np.ndarray, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normals (n, columns) that are a function of each row of ``coordinates``, by the SplitMix64 hash."""
    state = rng.integers(2**63, size=(1, columns), dtype=np.uint64)
    for column in np.ascontiguousarray(coordinates.T + 0.0).view(np.uint64):
        state = (state ^ column[:, None]) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ndtri(((state >> np.uint64(12)) + 0.5) / 2**52)


def wave_field(terms: Sequence[Term], sites: Sites, rng: np.random.Generator) -> np.ndarray:
    """A field at any number of values, shape (n,), as a sum of random waves.

    Its covariance is exact, and it is Gaussian in the limit of many waves. Calls with equal
    generators give parts of one field.
    """
    out = np.zeros(sites.t.size)
    for term in terms:
        mix = root(term.B)[sites.variable]
        for space, time in product(term.space.structures, term.time.structures):
            share = space.sill * time.sill / (term.space.sill * term.time.sill)
            count = int(np.clip(WAVES * 3 * share / len(terms), 32, WAVES))
            out += np.sqrt(share) * (mix * _wave_sum(space, time, sites, mix.shape[1], count, rng)).sum(axis=1)
    return out


def _wave_sum(
    space: Structure, time: Structure, sites: Sites, rank: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """``rank`` independent fields with correlation ρs · ρt; shape (n, rank)."""
    places = sites.xy if space.white else sites.xy[:, : 2 + space.attribute_count]
    factors = (space, places), (time, sites.t[:, None])
    rough = [axes for s, axes in factors if s.white]
    smooth = [(s, axes) for s, axes in factors if not (s.white or s.flat)]
    if not smooth:
        return white_noise(np.hstack([np.zeros((sites.t.size, 1)), *rough]), rank, rng)
    coordinates = [axes for _, axes in smooth]
    frequencies, amplitudes = [], np.ones(count)
    for s, axes in smooth:
        drawn, sizes = s.weighted_frequencies(rng, count)
        frequencies.append(drawn[:, : axes.shape[1]] * rng.choice([-1, 1], (count, 1)))
        amplitudes *= sizes
    if rough:  # each place, or time, gets its own random phases, which makes them uncorrelated
        coordinates.append(white_noise(rough[0], 1, rng))
        frequencies.append(rng.uniform(0, 1e9, (count, 1)))
    weights = (np.tile(amplitudes, 2)[:, None] * rng.standard_normal((2 * count, rank))).astype(np.float32)
    rates = np.hstack(frequencies).T
    chunks = np.array_split(np.hstack(coordinates), 1 + sites.t.size // 256)
    return np.concatenate([waves(chunk @ rates) @ weights for chunk in chunks])


def field_sampler(model: LCM, sites: Sites) -> Callable[[np.random.Generator], np.ndarray]:
    """A function that draws zero-mean fields (n,) at ``sites``. Exact, unless they are many and form no lattice."""
    xy, place = np.unique(sites.xy, axis=0, return_inverse=True)
    t, column = np.unique(sites.t, return_inverse=True)
    n = sites.t.size
    if model.separable and len(xy) <= EXACT_POINTS and len(xy) * t.size <= 20 * n:
        terms = model.terms(reach_of(xy, t))
        roots = {space: root(correlation_matrix(space, xy, xy)) for space in {term.space for term in terms}}

        def on_lattice(rng: np.random.Generator) -> np.ndarray:
            field = sum(_spread_field(term, roots[term.space], t, rng) for term in terms)
            return np.asarray(field)[place.ravel(), sites.variable, column]

        return on_lattice
    if n <= 2 * EXACT_POINTS or not model.separable or not all(basic.planar for basic in model.basics):
        require_memory(32.0 * n * n, f"Simulating {n:,} values from this model", "Simulate fewer values.")
        factor = root(model.between(sites, sites))
        return lambda rng: factor @ rng.standard_normal(factor.shape[1])
    return partial(wave_field, model.terms(reach_of(xy, t)), sites)


def gaussian_field(model: LCM, sites: Sites, rng: np.random.Generator) -> np.ndarray:
    """One draw of ``field_sampler``."""
    return field_sampler(model, sites)(rng)
