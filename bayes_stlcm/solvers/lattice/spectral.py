"""The spectral likelihood: exact in space, with independent cosine coefficients in time."""

from functools import partial

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Constant, Cosine, Exponential, Nugget
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import require_memory
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.anchoring import Anchor
from bayes_stlcm.solvers.lattice.bands import Bands, Record
from bayes_stlcm.solvers.lattice.spectral_kernel import spectral_logp
from bayes_stlcm.solvers.likelihood import Engine, Likelihood, Near, Tables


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
            'Use engine "vecchia", or fit fewer variables or a shorter record.',
        )
        # Few bands lose little information, and the anchor makes up for their bias.
        kinds = {type(s) for term in model.terms(Reach(layout.extent, layout.span)) for s in term.time.structures}
        smooth = kinds <= {Nugget, Constant, Exponential, Cosine} and not all_lags
        self.bands = Bands(layout, trend, model.periods, bands or int(np.clip(1e6 / m**3, 8, 20)), smooth)
        self.lags, count = self.bands.lags, len(self.bands.basis.slices)
        gaps = not layout.regular.observed.all()
        self.work = count * (6.0 * m**3 + (600 if gaps else 300) * m**2)
        self.description = f"spectral (cosine transform in time, {count} bands" + (
            "; gaps by their expected scatter, less the lost information)" if gaps else ")"
        )

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        """The likelihood. Unless the record is complete, it needs ``near``, and is known up to a constant."""
        if near is None:
            if observed.own_noise.any() or not self.bands.lattice.observed.all():
                raise RuntimeError("The spectral likelihood of a record with gaps needs parameters to be near.")
            return partial(self.evaluate, self.bands.complete(observed))
        anchor = Anchor(self.bands, observed, near)
        return partial(self.evaluate, anchor.corrected(near.tangents()) if near.tangents else anchor.expected())

    def evaluate(self, record: Record, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood of a summarized record, and its gradient."""
        bands, summary = self.bands, record.summary
        change = tables.coefficients - summary.coefficients
        by_series = change[:, bands.lattice.variable]
        logp, d_space, d_variances, d_B, d_shift, d_move = spectral_logp(
            tables.space,
            bands.lag_weights @ tables.time.T,
            tables.B.reshape(len(tables.B), -1),
            np.einsum("kjm,jm->km", record.regressors, by_series),
            by_series[record.varying],
            bands.lag,
            bands.pair,
            bands.basis.edges,
            summary,
            gradient,
        )
        d_coefficients = np.einsum("kjm,km->jm", record.regressors, d_shift)
        d_coefficients[record.varying] += d_move
        d_coefficients = d_coefficients @ bands.owner
        if record.slack is not None:
            pull = np.einsum("jka,ka->ja", record.slack[1:, 1:], change)
            logp += np.sum(change * (record.slack[0, 1:] - pull / 2))
            d_coefficients += record.slack[0, 1:] - pull
        logp -= 0.5 * bands.lattice.row.size * np.log(2 * np.pi)
        return logp, Tables(d_space, d_variances.T @ bands.lag_weights, d_B.reshape(tables.B.shape), d_coefficients)
