"""The exact score of a record with gaps, by conjugate gradients.

With α = K⁻¹ y, a change δK of the covariance changes the log likelihood by (αᵀ δK α − tr K⁻¹ δK) / 2. The trace is the
mean of that same quadratic form over records that are simulated under K. Before its gaps are cut, each of those also
has a spectral score, whose mean is 0 and which varies much as the form does. Taken out, it leaves a small part of their
random error.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from bayes_stlcm.covariance.fields import root
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Marginal, Structure
from bayes_stlcm.covariance.series import summed_series
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import give_way
from bayes_stlcm.solvers.lattice.covariance import series_noise, with_shared_noise
from bayes_stlcm.solvers.lattice.exact import (
    ExactCovariance,
    by_structure,
    padded_fft,
    parseval_weights,
    station_correlations,
    toeplitz_spectrum,
)
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.lattice.record import Record
from bayes_stlcm.solvers.likelihood import Engine, Mean, Tables
from bayes_stlcm.solvers.referees.referee import Gain, Referee, Score, gain_by_tables
from bayes_stlcm.solvers.steps import StepLimit

SIMULATED_CELLS = 60_000  # in all the records that are simulated for one score
MOST_RECORDS = 16
TOLERANCE = 0.1  # of a solve, relative to the error of the spectral solution that it starts from
CELL_WORK = 6e4  # of a solve, for each cell of a complete record
PAIR_WORK = 100.0  # and for each time and pair of stations


class LatticeReferee(Referee):
    """For the series of ``layout``. ``make`` gives the spectral engine of a layout and a trend."""

    def __init__(self, layout: Data, trend: Trend, make: Callable[[Data, Trend], Engine]) -> None:
        self._layout = layout
        self._trend = trend
        self._lattice = layout.regular
        self._record = Record(layout, StepLimit())
        self._control = make(_without_gaps(layout), Trend())
        cells = self._lattice.observed.size
        self._count = int(np.clip(SIMULATED_CELLS // cells, 1, MOST_RECORDS))
        gaps = 1 - self._lattice.observed.mean()
        solve = CELL_WORK * cells * (1 + 10 * gaps**2) + PAIR_WORK * self._lattice.t.size * len(layout.xy) ** 2
        self.work = (2 + self._count) * solve + self._count * self._control.work
        self.method = "conjugate gradients (exact, with the trace from simulated records)"

    def score(
        self, terms: Sequence[Term], coefficients: np.ndarray, observed: Observed, rng: np.random.Generator
    ) -> Score:
        lattice = self._lattice
        observed = with_shared_noise(lattice, observed)
        precision = self._record.precision_of(terms, observed)
        mean = Mean(self._layout, self._trend, observed)
        noise = series_noise(lattice, observed)

        complete = _fields(terms, self._layout, self._count, rng)
        complete += np.sqrt(noise) * rng.standard_normal(complete.shape)
        own_sd = np.sqrt(lattice.spread(observed.own_noise)).T[:, None]
        simulated = (complete + own_sd * rng.standard_normal(complete.shape)) * lattice.observed.T[:, None]
        records = np.concatenate([lattice.spread(mean.residuals(coefficients)).T[:, None], simulated], axis=1)

        start = precision.solve(precision.padded(records))[0][: len(records)]
        alpha = ExactCovariance(terms, self._layout, observed, precision).solve(records, TOLERANCE, start)
        form = _quadratic_form(self._layout, alpha, np.append(1, np.full(self._count, -1 / self._count)))
        here = form(terms)
        control = self._control_gain(terms, complete, noise)
        # The best weight is the share that is known in each direction. One that is too large does more harm.
        weight = _known_share(precision) ** 2

        def gain(moved: Sequence[Term]) -> float:
            return (form(moved) - here) / 2 + weight * control(moved)

        return Score(gain, mean.pull(-alpha[lattice.column, 0, lattice.row]))

    def _control_gain(self, terms: Sequence[Term], complete: np.ndarray, noise: np.ndarray) -> Gain:
        """The mean of the spectral likelihood's, over the ``complete`` records with each series' white ``noise``."""
        lags = self._control.lags
        tables = lags.tables(list(terms), np.zeros((1, len(self._layout.variables))))
        by_cell = np.repeat(noise, len(complete))
        gradients = []
        for record in complete.transpose(1, 2, 0):
            gradients.append(self._control.given(Observed(record.ravel(), by_cell, 0 * by_cell))(tables)[1])
        mean = Tables(*(np.mean(part, axis=0) for part in zip(*gradients, strict=True)))
        return gain_by_tables(lags, terms, tables, mean)


def _without_gaps(layout: Data) -> Data:
    """Every cell of the lattice of ``layout``, series by series."""
    lattice = layout.regular
    series, step = np.indices(lattice.shape).reshape(2, -1)
    site = lattice.site[series]
    attributes = dict(zip(layout.further_axes, layout.places[site, 2:].T, strict=True))
    values = np.zeros(series.size)
    return replace(
        layout, site=site, variable=lattice.variable[series], t=lattice.t[step], values=values, covariates=attributes
    )


def _known_share(precision: RecordPrecision) -> float:
    """About the share of a complete record's information that the values hold."""
    given_others = np.average(precision.between.diagonal, axis=0, weights=precision.basis.counts)
    return float(np.mean(1 / (1 + precision.own_noise * given_others)))


def _fields(terms: Sequence[Term], layout: Data, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` unconditional draws, as a complete record (T, count, m)."""
    lattice = layout.regular
    stations = len(layout.xy)
    total = np.zeros((stations, count, len(layout.variables), lattice.t.size))
    for s, parts in by_structure(terms).items():
        factor = np.ones((stations, 1)) if s.flat else root(station_correlations(s, layout.places))
        white = summed_series(parts, lattice.t, factor.shape[1] * count, rng).reshape(-1, *total.shape[1:])
        total += white if s.white else np.tensordot(factor, white, 1)
    return np.ascontiguousarray(total[lattice.site, :, lattice.variable].T)


def _quadratic_form(layout: Data, alpha: np.ndarray, weights: np.ndarray) -> Gain:
    """From any terms to Σ weights · αᵀ K α under them, for records ``alpha`` (T, R, m) and ``weights`` (R,).

    By Parseval, a term adds Σ_f spectrum_f · α̂_fᴴ (B ⊗ ρs) α̂_f. Most terms of nearby models are the same but for B.
    """
    lattice = layout.regular
    fourier = padded_fft(alpha)
    parts = np.zeros((len(fourier), len(layout.variables), 2 * weights.size, len(layout.xy)))
    by_series = np.concatenate([fourier.real, fourier.imag], axis=1).transpose(2, 0, 1)
    parts[:, lattice.variable, :, lattice.site] = by_series
    weighted = (parts * np.tile(weights, 2)[:, None]).reshape(*parts.shape[:2], -1)
    parseval = parseval_weights(len(fourier))
    lags = layout.step * np.arange(len(alpha))

    @cache
    def by_frequency(s: Structure) -> np.ndarray:
        give_way()
        spread = parts
        if not s.white:
            spread = parts.reshape(-1, len(layout.xy)) @ station_correlations(s, layout.places)
        return weighted @ spread.reshape(weighted.shape).swapaxes(1, 2)

    @cache
    def by_variables(space: Marginal, time: Marginal) -> np.ndarray:
        spectrum = parseval * toeplitz_spectrum(time.correlation(lags))
        products = sum(s.sill / space.sill * by_frequency(replace(s, sill=1.0)) for s in space.structures)
        return np.tensordot(spectrum, products, 1)

    return lambda terms: float(sum(np.vdot(B, by_variables(space, time)) for B, space, time in terms))
