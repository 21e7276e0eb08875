"""Many independent series with the covariance of some terms, drawn quickly in single precision."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy.signal import lfilter

from bayes_stlcm.covariance.fields import embedding, on_steps, root, structure_series
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Cosine, Exponential, Structure


def summed_series(terms: Sequence[Term], t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` series (count, p, T) with the covariance Σ B · ρt of the ``terms``, at the ascending times ``t``.

    Constants and cycles are a few fixed curves with random coefficients, which one product sums.
    """
    p = len(terms[0].B)
    curves = [np.zeros((0, t.size))]
    coefficients = [np.zeros((count, p, 0))]
    varying = []
    for term in terms:
        mix = root(term.B)
        for s in term.time.structures:
            scaled = mix * np.sqrt(s.sill / term.time.sill)
            if s.flat or isinstance(s, Cosine):
                curves.append(_curves(s, t))
                coefficients.append(scaled @ rng.standard_normal((count, mix.shape[1], len(curves[-1]))))
            elif mix.size:
                varying.append((s, scaled.astype(np.float32)))
    weights = np.concatenate(coefficients, axis=-1).reshape(count * p, -1)
    total = (weights.astype(np.float32) @ np.vstack(curves).astype(np.float32)).reshape(count, p, t.size)
    for s, scaled in varying:
        series = _series(s, t, count * scaled.shape[1], rng).reshape(count, -1, t.size)
        total += scaled * series if scaled.shape[1] == 1 else scaled @ series
    return total


def _curves(s: Structure, t: np.ndarray) -> np.ndarray:
    """Those (·, T) whose products sum to the correlation of a constant or a cycle."""
    if isinstance(s, Cosine):
        phase = 2 * np.pi * t / s.period
        return np.stack([np.cos(phase), np.sin(phase)])
    return np.ones((1, t.size))


def _series(s: Structure, t: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` series (count, T) with the correlation of ``s``."""
    if s.white:
        return _normals(count, t.size, rng)
    if type(s) is Exponential and (axis := on_steps(t)) is not None:
        return _autoregression(s, *axis, count, rng)
    if (circle := embedding(s, t)) is not None:
        return _from_spectrum(*circle, count, rng)
    return structure_series(s, t, count, rng).astype(np.float32)


def _normals(count: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normals (count, length) by Box and Muller's transform, which takes half the time of NumPy's."""
    pairs = rng.random((2, (count * length + 1) // 2), np.float32)
    radius = np.sqrt(-2 * np.log(1 - pairs[0]))
    angle = pairs[1] * np.float32(2 * np.pi)
    np.cos(angle, out=pairs[0])
    np.sin(angle, out=pairs[1])
    pairs *= radius
    return pairs.ravel()[: count * length].reshape(count, length)


def _from_spectrum(amplitudes: np.ndarray, index: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Series of an ``embedding``. The transform of white noise is white, so it is drawn as such."""
    sizes = amplitudes * np.sqrt(amplitudes.size - 1)
    sizes[[0, -1]] *= np.sqrt(2)  # these two have no imaginary part
    noise = _normals(count, 2 * amplitudes.size, rng).view(np.complex64)
    noise *= sizes.astype(np.float32)
    return scipy.fft.irfft(noise, overwrite_x=True).take(index, axis=1)


def _autoregression(s: Exponential, step: float, index: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    kept = float(s.correlation(np.array([step]))[0])
    innovations = _normals(count, index[-1] + 1, rng)
    innovations[:, 1:] *= np.float32(np.sqrt(1 - kept**2))
    series = lfilter(np.ones(1, np.float32), np.array([1, -kept], np.float32), innovations)
    return series if index.size == series.shape[1] else series.take(index, axis=1)
