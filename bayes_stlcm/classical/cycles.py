"""Each station's own cycle, and the basic that carries it to new places."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_stlcm.classical.lags import widening_edges
from bayes_stlcm.classical.least_squares import psd_matrices
from bayes_stlcm.classical.refinement import descend
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Cosine, Exponential, Marginal, Matern, Nugget
from bayes_stlcm.data.deseasonalize import seasonal_cycle
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import HARMONICS, Trend

LEAST_REPEATS = 4  # periods in the record, below which a moving average wastes too much of it
LEAST_COVERAGE = 0.1  # the least eigenvalue of a station's regression, over its value with all phases seen


@dataclass(frozen=True, eq=False)
class StationCycles:
    """One period's cycle at each station, as H harmonics.

    Attributes
    ----------
    harmonics : tuple of float
        Their periods, in the data's time unit.
    coefficients : ndarray, shape (p, sites, 2H)
        Of each harmonic's cosine and sine; NaN where a station has too few values.
    method : {"moving averages", "harmonic regression"}
    """

    harmonics: tuple[float, ...]
    coefficients: np.ndarray
    method: str

    def removed_from(self, data: Data) -> Data:
        """``data``, from which these cycles came, without them."""
        own = np.nan_to_num(self.coefficients)[data.variable, data.site]
        return replace(data, values=data.values - (own * waves(self.harmonics, data.t)).sum(axis=1))


def waves(harmonics: Sequence[float], t: np.ndarray) -> np.ndarray:
    """The cosine and sine of each harmonic at times ``t`` (...); shape (..., 2H)."""
    return Trend(cycles=tuple(harmonics)).design(t, {})[..., 1:]


def station_cycles(data: Data, period: float, harmonics: Sequence[float], max_gap: int = 2) -> StationCycles:
    """The cycles of ``period`` time steps, by moving averages where the record allows, else by regression."""
    coefficients, lattice = _regressions(data, harmonics), data.lattice
    if lattice is None or period % 1 or lattice.t.size < LEAST_REPEATS * period:
        return StationCycles(tuple(harmonics), coefficients, "harmonic regression")
    period = int(period)
    cycles = seasonal_cycle(lattice.spread(data.values, np.nan), period, max_gap, 2 * period)
    # A series broken into short runs gives its moving average few values, and keeps its regression.
    good = np.isfinite(cycles).all(axis=1) & (lattice.observed.mean(axis=1) > 0.8)
    projected = cycles[good] @ waves(harmonics, lattice.t[:period]) * 2 / period
    coefficients[lattice.variable[good], lattice.site[good]] = projected
    return StationCycles(tuple(harmonics), coefficients, "moving averages" if good.any() else "harmonic regression")


def _regressions(data: Data, harmonics: Sequence[float]) -> np.ndarray:
    design = np.column_stack([np.ones(len(data)), np.sqrt(2) * waves(harmonics, data.t)])
    series, size = data.variable * len(data.xy) + data.site, design.shape[1]
    out = np.full((len(data.variables) * len(data.xy), size - 1), np.nan)
    order, counts = np.argsort(series, kind="stable"), np.bincount(series)
    ends = np.cumsum(counts)
    for i in np.flatnonzero(counts >= 2 * size):
        own = order[ends[i] - counts[i] : ends[i]]
        normal = design[own].T @ design[own]
        if np.linalg.eigvalsh(normal)[0] > LEAST_COVERAGE * own.size:
            out[i] = np.sqrt(2) * np.linalg.solve(normal, design[own].T @ data.values[own])[1:]
    return out.reshape(len(data.variables), len(data.xy), -1)


def remove_cycles(
    data: Data, periods: Sequence[float], harmonics: int = HARMONICS
) -> tuple[Data, dict[float, StationCycles]]:
    """``data`` without each station's own cycles, and the cycles by period (in time steps)."""
    found: dict[float, StationCycles] = {}
    taken = 0
    for i, period in enumerate(periods):
        own = Trend.of(data, periods=periods[: i + 1], harmonics=harmonics).cycles[taken:]
        if own:
            found[period] = station_cycles(data, period, own)
            data, taken = found[period].removed_from(data), taken + len(own)
    return data, found


def cycle_model(data: Data, cycles: StationCycles) -> LCM | None:
    """The product basic B · ρs(h) · Σ w_k cos(2πu / period_k) of the cycles' departures from their mean.

    For a cycle β(t) · V(s), B · ρs is the covariance of the amplitudes and w is the spectrum of β. Working
    on the coefficients also covers cycles whose phase varies in space. None if no cycles differ.
    """
    varied = [a for a, c in enumerate(cycles.coefficients) if _varies(c, data.values[data.variable == a].std())]
    if not varied:
        return None
    departures = cycles.coefficients[varied] - np.nanmean(cycles.coefficients[varied], axis=1, keepdims=True)
    # Each coefficient is one replicate of the spatial field, and the time axis only numbers them.
    count = departures.shape[2]
    names = [data.variables[a] for a in varied]
    fields = Data.from_arrays(data.xy, np.arange(count), departures * np.sqrt(count / 2), names)
    sample = Sample.of(sample_variogram(fields, space_edges=widening_edges(fields), time_lags=[0], min_shared=4))
    power = np.nanmean(departures**2, axis=1)
    spectrum = (power / power.sum(axis=1, keepdims=True)).mean(axis=0).reshape(-1, 2).sum(axis=1)
    time = Marginal(tuple(Cosine(c, sill=max(float(w), 1e-9)) for c, w in zip(cycles.harmonics, spectrum, strict=True)))
    rivals = []
    for shape in (Exponential, Matern):
        space = shape(sample.limits("space")[1], attribute_ranges=[sample.limits("depth")[1]] if sample.depth else [])
        basics = [ProductSum(0.3 * Nugget() + 0.7 * space, time, k=(1, 0, 0))]
        start = sample.model(basics, list(psd_matrices(sample, basics)))
        rivals.append(descend(sample, start, [("ranges", "B")], rounds=3))
    # The amplitudes are one draw of a field, so smoothness, the bolder claim, must halve the loss.
    rough, smooth = sample.losses(rivals)
    fitted = rivals[smooth < rough / 2]
    B = np.zeros((len(data.variables),) * 2)
    B[np.ix_(varied, varied)] = fitted.coregionalization[0]
    frame = data.frame
    return LCM(data.variables, fitted.basics, [B], frame.space_unit, frame.clock.unit, attributes=frame.axes[2:])


def _varies(coefficients: np.ndarray, sd: float) -> bool:
    known = coefficients[np.isfinite(coefficients).all(axis=1)]
    return len(known) > 1 and bool(np.ptp(known, axis=0).max() > 1e-9 * sd)
