"""The spectral likelihood of a small network: exact in space, with independent cosine coefficients in time."""

from functools import partial

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import require_memory
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.anchoring import Anchor
from bayes_stlcm.solvers.lattice.bands import BandedLattice, slack_logp
from bayes_stlcm.solvers.lattice.covariance import with_shared_noise
from bayes_stlcm.solvers.lattice.pairs import SeriesPairs
from bayes_stlcm.solvers.lattice.spectral_kernel import spectral_logp
from bayes_stlcm.solvers.lattice.summary import SummarizedRecord, summarize
from bayes_stlcm.solvers.likelihood import Engine, Lags, Likelihood, Near, Tables


class SpectralEngine(Engine):
    """Cov(z_k) = Σ_i λ_ik A_i for the coefficients z_k of m series, pooled in bands of frequencies.

    It serves models with the structures and the periods of ``model``; with ``all_lags``, also other periods.
    """

    name = "spectral"
    ready = False

    def __init__(
        self, layout: Data, trend: Trend, model: LCM, bands: int | None = None, all_lags: bool = False
    ) -> None:
        m, size = layout.regular.shape
        require_memory(
            8.0 * m * (1000 * m + 150 * size),
            f"The spectral likelihood of {m:,} series at {size:,} times",
            'Use engine "grouped", or fit fewer variables or a shorter record.',
        )
        # Few bands lose little information, and the anchor makes up for their bias.
        self.bands = BandedLattice(layout, trend, model, bands or int(np.clip(1e6 / m**3, 8, 20)), all_lags)
        self.pairs = SeriesPairs(layout, *np.tril_indices(m))
        self.lags = Lags.of(self.pairs.differences, self.bands.time_lags)
        count = len(self.bands.basis.slices)
        gaps = 1 - float(layout.regular.observed.mean())
        self.work = count * (6.0 * m**3 + (600 if gaps else 300) * m**2)
        # With the share of gaps grow both the draws that an anchor needs, and the steps that each of them takes.
        self.final_rounds *= 1 + 10 * gaps**2
        of_gaps = "; gaps by their expected scatter, less the lost information" if gaps else ""
        self.method = f"spectral (cosine transform in time, {count} bands{of_gaps})"

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        """The likelihood. Unless the record is complete, it needs ``near``, and is known up to a constant."""
        if near is None:
            return partial(self.evaluate, self._complete(observed))
        anchor = Anchor(self.bands, self.pairs, with_shared_noise(self.bands.lattice, observed), near, self.limit)
        return partial(self.evaluate, anchor.corrected(near.tangents()) if near.tangents else anchor.expected())

    def _complete(self, observed: Observed) -> SummarizedRecord:
        bands = self.bands
        if observed.own_noise.any() or not bands.lattice.observed.all():
            raise RuntimeError("The spectral likelihood of a record with gaps needs parameters to be near.")
        coefficients = np.zeros((bands.design(observed).shape[1], bands.owner.shape[1]))
        coefficients[0] = np.bincount(bands.layout.variable, observed.values) / np.bincount(bands.layout.variable)
        return summarize(bands, observed, coefficients, lambda x: x)[0]

    def evaluate(self, record: SummarizedRecord, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood of a summarized record, and its gradient."""
        bands = self.bands
        change = tables.coefficients - record.summary.coefficients
        by_series = change[:, bands.lattice.variable]
        logp, d_space, d_variances, d_B, d_shift, d_move = spectral_logp(
            tables.space,
            bands.lag_weights @ tables.time.T,
            tables.B.reshape(len(tables.B), -1),
            np.einsum("kjm,jm->km", record.regressors, by_series),
            by_series[record.varying],
            self.pairs.lag,
            self.pairs.variables,
            bands.basis.edges,
            record.summary,
            gradient,
        )
        d_by_series = np.einsum("kjm,km->jm", record.regressors, d_shift)
        d_by_series[record.varying] += d_move
        d_coefficients = d_by_series @ bands.owner
        if record.slack is not None:
            gain, slope = slack_logp(record.slack, change)
            logp += gain
            d_coefficients += slope
        logp -= 0.5 * bands.lattice.row.size * np.log(2 * np.pi)
        return logp, Tables(d_space, d_variances.T @ bands.lag_weights, d_B.reshape(tables.B.shape), d_coefficients)
