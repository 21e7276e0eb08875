"""A space-time model as a few spatial ones, one for each band of frequencies in time.

Stations that deliver whole series see the same frequencies. The record's cosine coefficients are nearly uncorrelated,
so each is a problem in space alone, and coefficients of like frequency are nearly the same problem.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.interpolate import CubicSpline

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM, differences
from bayes_stlcm.covariance.marginals import CONSTANT, Cosine, Marginal

BANDS = 10  # besides the record's mean and its cycles
VAGUE = 1e3  # the prior variance of an unknown mean or cycle, in units of its band's variance
TOLERANCE = 1e-8  # of a shape that is written as a sum of others

Shape: TypeAlias = Callable[..., np.ndarray]
"""A function of the lags east and north, and of the differences in any attributes."""


class Record:
    """``size`` times a ``step`` apart, with their cosine coefficients pooled in bands.

    Band 0 is the mean over the record, which holds the lasting pattern. Each of the ``cycles`` (periods, in model
    time) then takes the two coefficients nearest to it. The rest form bands of equal width in log frequency.
    """

    def __init__(self, size: int, step: float, cycles: Sequence[float]) -> None:
        self.lags = step * np.arange(size)
        self.groups, self.cycles = [np.array([0])], list[float]()
        free = np.arange(1, size)
        for period in cycles:
            turns = abs((step / period + 0.5) % 1 - 0.5)  # per step, as the samples see it
            if self.band_of(period) is None and free.size >= 2 and 0.5 / size <= turns <= 0.5 - 0.5 / size:
                self.groups.append(free[np.argsort(np.abs(free - 2 * size * turns), kind="stable")[:2]])
                self.cycles.append(period)
                free = np.setdiff1d(free, self.groups[-1])
        band = np.floor(BANDS * np.log(free) / np.log(max(size, 2)))
        self.groups += [free[band == b] for b in np.unique(band)]
        self.shares = np.array([group.size for group in self.groups]) / size

    def band_of(self, period: float) -> int | None:
        """The band that holds a cycle, if it has one of its own."""
        return next((b for b, own in enumerate(self.cycles, 1) if np.isclose(own, period, rtol=1e-9)), None)

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """The mean variance (..., bands) of each band's coefficients, given the covariance (..., size) at ``lags``."""
        size, k = self.lags.size, np.arange(self.lags.size)
        both_ways = covariance * np.where(k, 2.0, 1.0)
        # The products of a cosine of frequency ω at lag l sum to ((size − l) cos ωl − sin ωl / sin ω) / size.
        each = scipy.fft.rfft(both_ways * (size - k), 2 * size).real[..., :size]
        each[..., 1:] += scipy.fft.rfft(both_ways, 2 * size).imag[..., 1:size] / np.sin(np.pi * k[1:] / size)
        return np.stack([each[..., group].mean(axis=-1) for group in self.groups], axis=-1) / size

    def spectrum(self, time: Marginal) -> np.ndarray:
        """The variance (bands,) that a correlation in time gives each band's coefficients."""
        total = np.zeros(len(self.groups))
        for structure in time.structures:
            band = self.band_of(structure.period) if isinstance(structure, Cosine) else None
            if band is None:
                total += structure.sill * np.maximum(self.variances(structure.correlation(self.lags)), 0)
            else:
                total[band] += structure.sill / self.shares[band]
        return total / time.sill


@dataclass(frozen=True, eq=False)
class Bands:
    """In band b, Cov[Z_a(s), Z_c(s + h)] = Σ_i sills[b, i, a, c] · shapes[i](h), in units of the band's variance.

    Attributes
    ----------
    shapes : list of Shape, length I
        The first ``reaching`` of them reach other places; the rest are nuggets.
    reaching : int
    sills : ndarray, shape (bands, I, p, p)
    variance : ndarray, shape (bands, p)
        What each band adds to a variable's variance at one place and time, on the working scale.
    columns : int
        Of a place: 2 + k.
    unit : ndarray, shape (bands, p)
        The variance of one of the band's coefficients. White noise has the same variance in every band.
    """

    shapes: list[Shape]
    reaching: int
    sills: np.ndarray
    variance: np.ndarray
    columns: int
    unit: np.ndarray

    @classmethod
    def of(cls, model: LCM, size: int, step: float, cycles: Sequence[float], spans: np.ndarray) -> "Bands":
        """The bands of a record whose mean has a constant and ``cycles`` of unknown size.

        They hold between places whose coordinates and attributes differ by at most ``spans`` (2 + k,).
        """
        record = Record(size, step, [*cycles, *model.periods])
        distance = float(np.hypot(*spans[:2])) or 1.0
        shapes, matrices = zip(*_parts(model, record, Reach(distance, size * step)), strict=True)
        sills = np.stack(matrices, axis=1)
        variance = np.einsum("i,biaa->ba", [shape(*np.zeros((spans.size, 1)))[0] for shape in shapes], sills)
        variance = np.maximum(variance, 1e-12 * variance.max(axis=0) + 1e-300)
        sd = np.sqrt(variance)[:, None]
        unknown = np.zeros_like(sills[:, :1])
        unknown[[0, *filter(None, map(record.band_of, cycles))]] = VAGUE * np.eye(len(model.variables))
        sills = np.concatenate([sills / sd[..., None] / sd[..., None, :], unknown], axis=1)
        fewest = _fewest([*shapes, CONSTANT.at], sills, distance, spans[2:])
        return cls(*fewest, record.shares[:, None] * variance, spans.size, variance)

    def table(self, first: np.ndarray, second: np.ndarray, nuggets: bool = True) -> np.ndarray:
        """The shapes (I, n1, n2) between places (n1, 2 + k) and (n2, 2 + k)."""
        lags = differences(first, second)
        return np.stack([shape(*lags) for shape in self.shapes[: None if nuggets else self.reaching]])

    def at_one_place(self) -> np.ndarray:
        """The covariance at lag 0, shape (bands, p, p)."""
        here = np.zeros((1, self.columns))
        return np.einsum("i,biac->bac", self.table(here, here).ravel(), self.sills)

    def products(self, b: int, weights: np.ndarray) -> np.ndarray:
        """sills_i · W · sills_j of the reaching shapes, (I², p, p), with W the band's variance times ``weights``."""
        sills = self.sills[b, : self.reaching]
        return ((sills * (weights * self.variance[b]))[:, None] @ sills).reshape(-1, *sills.shape[1:])


def _parts(model: LCM, record: Record, reach: Reach) -> Iterator[tuple[Shape, np.ndarray]]:
    """The model as shapes in space, each with its matrices (bands, p, p)."""
    for basic, B in zip(model.basics, model.coregionalization, strict=True):
        alone = replace(model, basics=[basic], coregionalization=[B])
        if not alone.separable:
            yield from _tabulated(alone, record, reach.space)
            continue
        for term in alone.terms(reach):
            matrices = record.spectrum(term.time)[:, None, None] * term.B / term.space.sill
            for structure in term.space.structures:
                yield structure.at, structure.sill * matrices


def _tabulated(model: LCM, record: Record, distance: float) -> Iterator[tuple[Shape, np.ndarray]]:
    """The parts of an isotropic model that has no separable terms, from a table over distance."""
    h = np.append(0, np.geomspace(1e-6, 1, 300) * distance)
    table = np.array([record.variances(np.moveaxis(model.covariance(lag, record.lags), 0, -1)) for lag in h])
    sd = np.sqrt(np.maximum(np.einsum("aab->ab", table[0]), 1e-300))
    scale = sd[:, None] * sd
    curves, sizes, loadings = np.linalg.svd((table / scale).reshape(h.size, -1), full_matrices=False)
    for i in np.flatnonzero(sizes > TOLERANCE * sizes[0]):
        matrices = sizes[i] * loadings[i].reshape(scale.shape) * scale
        yield _isotropic(CubicSpline(h, curves[:, i])), np.moveaxis(matrices, -1, 0)


def _isotropic(curve: CubicSpline) -> Shape:
    return lambda dx, dy, *df: curve(np.hypot(dx, dy))


def _fewest(
    shapes: list[Shape], sills: np.ndarray, distance: float, spans: np.ndarray
) -> tuple[list[Shape], int, np.ndarray]:
    """The same sum with only as many shapes as are linearly independent, since work grows with their square."""
    h = distance * np.concatenate([[0], np.geomspace(1e-6, 1, 200), np.linspace(0.003, 1, 300)])
    direction = 2.4 * np.arange(h.size)  # the golden angle visits all directions evenly
    df = [span * h / distance * np.cos(np.sqrt(k + 2) * direction) for k, span in enumerate(spans)]
    values = np.column_stack([shape(h * np.cos(direction), h * np.sin(direction), *df) for shape in shapes])
    triangle, order = scipy.linalg.qr(values, mode="r", pivoting=True)
    kept = order[: np.count_nonzero(np.abs(np.diag(triangle)) > TOLERANCE * abs(triangle[0, 0]))]
    is_nugget = ~values[1:, kept].any(axis=0)
    kept = kept[np.argsort(is_nugget, kind="stable")]
    mix = np.linalg.lstsq(values[:, kept], values)[0]
    return [shapes[i] for i in kept], int((~is_nugget).sum()), np.einsum("ki,biac->bkac", mix, sills)
