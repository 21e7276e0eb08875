"""The spectral likelihood of a large network: in each band, groups of series given their neighbours.

With complete data, each group's score has the mean 0 under the true model, so that nothing but information is lost.
Gaps enter as in the small network's likelihood: by their expected scatter, less the information that they hide.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import require_memory
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import give_way, in_threads
from bayes_stlcm.solvers.lattice.bands import BandedLattice, slack_logp
from bayes_stlcm.solvers.lattice.covariance import record_precision, series_noise, with_shared_noise
from bayes_stlcm.solvers.lattice.group_kernel import add_scatter, band_logp
from bayes_stlcm.solvers.lattice.grouped_precision import GroupedPrecision
from bayes_stlcm.solvers.lattice.groups import SeriesGroups
from bayes_stlcm.solvers.lattice.lost_information import FEW_GAPS, lost_information, partial_directions, unit_directions
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.lattice.restoring import MOST_LOST, restored, slow_bands
from bayes_stlcm.solvers.likelihood import Engine, Lags, Likelihood, Near, Tables

BANDS, FILLING_BANDS = 8, 24
STRATA = 6  # of the groups; one group of each stands for it in the divergence from the anchor
REGRESSOR_TOLERANCE = 1e-3  # of their filling, which affects the curvature but not the score
STEP = 1e-3  # of the differences that give the covariance's derivatives, in sds


class _Restoring(NamedTuple):
    """What ``restored`` needs. The divergence from the anchor is that of a few blocks, with their strata's weights.

    Attributes
    ----------
    pairs : ndarray of int, shape (k,)
        Those of the few blocks.
    projection : ndarray, shape (d, bands · k)
        From the change of their covariances to the coordinates u.
    share, excess : float, and ndarray of shape (d,)
        The mean share of the information that is lost, and what each coordinate loses beyond that.
    level, anchor_level : float
        The expected log likelihood at the anchor; and the few blocks', for data that vary as the anchor says.
    """

    pairs: np.ndarray
    projection: np.ndarray
    share: float
    excess: np.ndarray
    level: float
    anchor_level: float


class _FilledRecord(NamedTuple):
    """Values and J regressors with their gaps filled, band by band.

    Attributes
    ----------
    coefficients : ndarray, shape (J, p)
        Of the mean that the residuals are taken from.
    residuals, regressors : list of ndarray, shapes (m, n_b) and (m, J, n_b)
        Their cosine coefficients.
    hidden : ndarray, shape (bands, E) or (bands, 0)
        The scatter that the gaps' spread adds.
    anchor, kept : ndarray, shapes (bands, E) or (bands, 1), and (bands,)
        A band counts 1 / kept times, at the anchor plus the share ``kept`` of its covariance's change from there. The
        further times are part of ``hidden``. See ``spectral_logp``.
    noise : ndarray, shape (m,)
        Each series' further white noise.
    slack : ndarray, shape (1 + J, 1 + J, p)
        See ``BandedLattice.slack``.
    """

    coefficients: np.ndarray
    residuals: list[np.ndarray]
    regressors: list[np.ndarray]
    hidden: np.ndarray
    anchor: np.ndarray
    kept: np.ndarray
    noise: np.ndarray
    slack: np.ndarray
    restoring: _Restoring | None = None


class GroupedEngine(Engine):
    """Time and memory are linear in the series.

    It serves models with the structures and the periods of ``model``; with ``all_lags``, also other periods.
    """

    name = "grouped"
    ready = False

    def __init__(self, layout: Data, trend: Trend, model: LCM, all_lags: bool = False) -> None:
        m, size = layout.regular.shape
        require_memory(
            8.0 * m * (25_000 + 80 * size),
            f"The grouped likelihood of {m:,} series at {size:,} times",
            "Fit fewer variables or a shorter record.",
        )
        self.bands = BandedLattice(layout, trend, model, BANDS, all_lags)
        self.groups = SeriesGroups(layout)
        self.pairs = self.groups.pairs
        self.lags = Lags.of(self.pairs.differences, self.bands.time_lags)
        self._counts = self.bands.basis.counts.astype(float)
        self._fast = np.arange(self._counts.size) >= slow_bands(self.bands.basis)
        self._everywhere = np.ones(len(self.groups))
        blocks = np.sum(6.0 * self.groups.sizes**3.0 + 300.0 * self.groups.sizes**2.0)
        self.work = float(self._counts.size * blocks + 1000.0 * m * size + 5000.0 * self.lags.dx.size)
        gaps = "" if layout.regular.observed.all() else "; gaps by their expected scatter, less the lost information"
        self.method = (
            f"grouped (cosine transform in time, {self._counts.size} bands; {len(self.groups)} groups of series, "
            f"each given {self.groups.neighbours} neighbours{gaps})"
        )

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        """The likelihood. Unless the record is complete, it needs ``near``, and is known up to a constant."""
        bands = self.bands
        if observed.own_noise.any() or not bands.lattice.observed.all():
            if near is None:
                raise RuntimeError("The grouped likelihood of a record with gaps needs parameters to be near.")
            return partial(self.evaluate, self._anchored(with_shared_noise(bands.lattice, observed), near))
        design = bands.design(observed)
        coefficients = np.zeros((design.shape[1], bands.owner.shape[1]))
        values = np.concatenate([bands.residuals(observed, coefficients), design], axis=1)
        return partial(self.evaluate, self._record(observed, coefficients, values, values))

    def _record(
        self, observed: Observed, coefficients: np.ndarray, given: np.ndarray, filled: np.ndarray
    ) -> _FilledRecord:
        """From the residuals and the regressors (T, 1 + J, m), as ``given`` and as ``filled``."""
        bands = self.bands
        z = bands.basis.forward(filled).T
        return _FilledRecord(
            coefficients,
            [np.ascontiguousarray(z[:, 0, band]) for band in bands.basis.slices],
            [np.ascontiguousarray(z[:, 1:, band]) for band in bands.basis.slices],
            np.zeros((self._counts.size, 0)),
            np.zeros((self._counts.size, 1)),
            np.ones(self._counts.size),
            series_noise(bands.lattice, observed),
            bands.slack(observed, given - filled),
        )

    def _anchored(self, observed: Observed, near: Near) -> _FilledRecord:
        """The record as completed under the parameters ``near``, with the same random numbers every time."""
        bands = self.bands
        size = bands.basis.size
        cells = bands.lattice.observed.size
        precision = record_precision(near.terms, bands.layout, observed, FILLING_BANDS, self.limit, self.groups)
        residuals = bands.residuals(observed, near.tables.coefficients)
        given = np.concatenate([residuals, bands.design(observed)], axis=1)

        def fill(column: int) -> np.ndarray:
            tolerance = REGRESSOR_TOLERANCE if column else None
            return precision.fill(precision.padded(given[:, column : column + 1]), tolerance)[:size]

        filled = np.concatenate(list(in_threads(fill, range(given.shape[1]))), axis=1)
        record = self._record(observed, near.tables.coefficients, given, filled)

        count = int(np.clip(1e6 / cells, 4, 64) if near.tangents else np.clip(1e5 / cells, 1, 8))
        hidden = np.zeros((self._counts.size, len(self.pairs)))
        hidden_share = 0.0
        deviation = np.zeros(0)
        for draws in precision.deviations(count, np.random.default_rng(0)):
            z = bands.basis.forward(draws[:size]) / np.sqrt(count)
            for band, scatter in zip(bands.basis.slices, hidden, strict=True):
                by_series = np.ascontiguousarray(z[band].reshape(-1, z.shape[-1]).T)
                add_scatter(self.pairs.first, self.pairs.second, by_series, scatter)
            hidden_share += np.vdot(draws, precision.apply(draws)) / (count * cells)
            deviation = draws[:, :1]
        record = record._replace(hidden=hidden)
        if near.tangents is None or hidden_share < FEW_GAPS:
            return record
        tangents = [tangent for tangent in near.tangents() if tangent.moves_covariance]
        if not tangents:
            return record
        record = self._with_slow_gaps(record, self.pairs.covariances(near.tables, bands.lag_weights, record.noise))
        return record._replace(
            restoring=self._restoring(record, near.tables, tangents, precision, residuals, deviation)
        )

    def _with_slow_gaps(self, record: _FilledRecord, anchor: np.ndarray) -> _FilledRecord:
        """``record`` with the information that gaps hide taken out of its slow bands."""
        hidden = record.hidden.copy()
        kept = np.ones(self._counts.size)
        for b in np.flatnonzero(~self._fast):
            z = record.residuals[b]
            no_values = np.zeros((0, 0))
            half_trace = -band_logp(self.groups.blocks, self._everywhere, anchor[b], 0.0, no_values, hidden[b], False)[
                0
            ]
            kept[b] = 1 - min(2 * half_trace / z.size, MOST_LOST)
            hidden[b] /= kept[b]
            add_scatter(self.pairs.first, self.pairs.second, z * np.sqrt(1 / kept[b] - 1), hidden[b])
        return record._replace(hidden=hidden, anchor=anchor, kept=kept)

    @cached_property
    def _sample_weights(self) -> np.ndarray:
        """For the middle group of each stratum, the stratum's size. Early groups differ most, so theirs are small."""
        edges = np.unique(np.round(np.geomspace(1, len(self.groups) + 1, STRATA + 1)).astype(int)) - 1
        weights = np.zeros(len(self.groups))
        weights[(edges[:-1] + edges[1:] - 1) // 2] = np.diff(edges)
        return weights

    def _scatter_logp(
        self, weights: np.ndarray, covariances: np.ndarray, counts: np.ndarray, per_coefficient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each band's ``band_logp`` and its gradient, for data with a scatter ``per_coefficient`` (bands, E)."""
        give_way()
        none = np.zeros((0, 0))
        parts = [
            band_logp(self.groups.blocks, weights, covariance, count, none, n * scatter, True)
            for covariance, count, n, scatter in zip(covariances, counts, self._counts, per_coefficient, strict=True)
        ]
        return np.array([part[0] for part in parts]), np.stack([part[1] for part in parts])

    def _sample_level(self, covariances: np.ndarray, anchor: np.ndarray) -> tuple[float, np.ndarray]:
        """The few blocks' log likelihood in the fast bands, for data that vary as the ``anchor`` says; its gradient."""
        levels, d_levels = self._scatter_logp(self._sample_weights, covariances, self._counts, anchor)
        return float(levels[self._fast].sum()), d_levels * self._fast[:, None]

    def _restoring(
        self,
        record: _FilledRecord,
        tables: Tables,
        tangents: Sequence[Tables],
        precision: RecordPrecision,
        residuals: np.ndarray,
        deviation: np.ndarray,
    ) -> _Restoring | None:
        """Measure the information that the fast bands have lost, and express it by the divergence of a few blocks."""
        basis = self.bands.basis
        lag_weights = self.bands.lag_weights
        fast_weights = lag_weights * self._fast[:, None]
        anchor = record.anchor

        def fisher_times(weights: np.ndarray, change: np.ndarray) -> np.ndarray:
            """P δΣ P / 2 for the blocks less the same for their neighbours: the score of a scatter δΣ."""
            return self._scatter_logp(weights, anchor, 0 * self._counts, change)[1]

        def information_rows(tangent: Tables) -> list[list[float]]:
            """That of all bands, and that of the fast ones."""
            score = fisher_times(self._everywhere, self.pairs.changes(tables, lag_weights, tangent))
            slopes = [self.pairs.pull(tables, weights, score) for weights in (lag_weights, fast_weights)]
            return [[sum(map(np.vdot, slope[:3], other[:3])) for other in tangents] for slope in slopes]

        information = np.stack(list(in_threads(information_rows, tangents)), axis=1)
        whole, fast = (information + information.swapaxes(1, 2)) / 2
        mixing = unit_directions(whole)
        mixing = partial_directions(mixing @ fast @ mixing.T) @ mixing
        if not len(mixing):
            return None

        def change_along(row: np.ndarray) -> np.ndarray:
            parts = (sum(map(np.multiply, row, tables_of_a_kind)) for tables_of_a_kind in zip(*tangents, strict=True))
            return self.pairs.changes(tables, fast_weights, Tables(*map(np.asarray, parts)))

        at_anchor = GroupedPrecision(basis, self.groups, anchor)

        def change_times(row: np.ndarray, x: np.ndarray) -> np.ndarray:
            z = basis.forward(x)
            moved = GroupedPrecision(basis, self.groups, anchor + STEP * change_along(row))
            return basis.inverse(moved.covariance_times(z) - at_anchor.covariance_times(z)) / STEP

        lost = lost_information(precision, residuals, deviation, [partial(change_times, row) for row in mixing])

        # The few blocks' scores s = scores · δΣ are about G θ, for their information G and the move θ.
        pairs = self.groups.pairs_of(np.flatnonzero(self._sample_weights))
        changes = np.empty((len(mixing), self._counts.size * pairs.size))
        scores = np.empty_like(changes)
        for k, row in enumerate(mixing):
            change = change_along(row)
            changes[k] = change[:, pairs].ravel()
            scores[k] = fisher_times(self._sample_weights, change)[:, pairs].ravel()
        G = scores @ changes.T
        shares, vectors = eigh(lost, (G + G.T) / 2 + 1e-3 * np.eye(len(G)))
        share = float(np.trace(lost)) / len(lost)
        return _Restoring(
            pairs=pairs,
            projection=vectors.T @ scores,
            share=share,
            excess=np.minimum(shares - share, 1),
            level=self._expected(record, anchor, np.zeros_like(record.coefficients), False)[0],
            anchor_level=self._sample_level(anchor, anchor)[0],
        )

    def _expected(
        self, record: _FilledRecord, covariances: np.ndarray, change: np.ndarray, gradient: bool
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The expected log likelihood when the mean's coefficients ``change``, and its gradient in both arguments."""
        by_series = change.T[self.bands.lattice.variable]

        def in_band(b: int) -> tuple[float, np.ndarray, np.ndarray]:
            z = record.residuals[b] - np.einsum("mjn,mj->mn", record.regressors[b], by_series)
            kept = record.kept[b]
            covariance = kept * covariances[b] + (1 - kept) * record.anchor[b]
            logp, d_covariance, d_z = band_logp(
                self.groups.blocks, self._everywhere, covariance, self._counts[b] / kept, z, record.hidden[b], gradient
            )
            return logp, kept * d_covariance, -np.einsum("mjn,mn->jm", record.regressors[b], d_z)

        logps, d_covariances, d_by_series = zip(*in_threads(in_band, range(self._counts.size)), strict=True)
        gain, slope = slack_logp(record.slack, change)
        return sum(logps) + gain, np.stack(d_covariances), sum(d_by_series) @ self.bands.owner + slope

    def evaluate(self, record: _FilledRecord, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood of a filled record, and its gradient."""
        covariances = self.pairs.covariances(tables, self.bands.lag_weights, record.noise)
        change = tables.coefficients - record.coefficients
        logp, d_covariances, d_coefficients = self._expected(record, covariances, change, gradient)
        restoring = record.restoring
        if restoring is not None and np.isfinite(logp):
            level, d_level = self._sample_level(covariances, record.anchor)
            u = restoring.projection @ (covariances[:, restoring.pairs] - record.anchor[:, restoring.pairs]).ravel()
            divergence = restoring.anchor_level - level
            hidden = restoring.share * divergence
            drop = restoring.level - logp
            gain, d_drop, d_hidden, d_divergence, d_u = restored(u, restoring.excess, hidden, divergence, drop)
            logp += gain
            d_coefficients *= 1 - d_drop
            d_covariances = (1 - d_drop) * d_covariances - (restoring.share * d_hidden + d_divergence) * d_level
            d_covariances[:, restoring.pairs] += (d_u @ restoring.projection).reshape(-1, restoring.pairs.size)
        logp -= 0.5 * self.bands.lattice.row.size * np.log(2 * np.pi)
        if not gradient:
            return logp, Tables(*map(np.zeros_like, tables))
        slopes = self.pairs.pull(tables, self.bands.lag_weights, d_covariances)
        return logp, slopes._replace(coefficients=d_coefficients)
