"""The block Vecchia likelihood, for irregular times, moving sensors and thousands of sites."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayes_stlcm.covariance.basics import ProductSum, Reach
from bayes_stlcm.covariance.decay import decay_lags, metric
from bayes_stlcm.covariance.lcm import LCM, Term
from bayes_stlcm.data.depth import refuse_depth
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import require_memory
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.parallel import cores, in_threads
from bayes_stlcm.solvers.likelihood import Engine, Lags, Likelihood, Mean, Near, Tables
from bayes_stlcm.solvers.linalg import inverse_of_whitener, whiten
from bayes_stlcm.solvers.neighbours import blocks_of, earlier_neighbours
from bayes_stlcm.solvers.vecchia.kernel import Axis, Blocks, Covariances, conditionals, gradients
from bayes_stlcm.solvers.vecchia.latents import Latents
from bayes_stlcm.solvers.vecchia.lookup import DIRECTIONS, KNOTS, knots, vertical_knots

NEIGHBOURS = 64
BLOCK_SHARE = 0.75  # the values of a block, for each of its neighbours
CHUNKS = 8  # fixed, so that sums do not depend on the number of cores
KEPT = 64  # blocks of the usual size whose factors, of about 1 MB each, are kept between the two passes
ROUGH_VALUES, ROUGH_TILE = 8000, 500


class VecchiaEngine(Engine):
    """Blocks of nearby values, each given earlier neighbours and the latents of the terms that never decay.

    Neighbours are those that ``model`` correlates most. Covariances are interpolated from tables, by direction too
    if that is anisotropic, or by the lag in depth. On the way to the mode, the likelihood is that of some thousand
    values alone.
    """

    name = "vecchia"
    directional = False

    def __init__(self, data: Data, trend: Trend, model: LCM, neighbours: int = NEIGHBOURS) -> None:
        need = (600 + 100 * cores()) * len(data)
        require_memory(need, f"The Vecchia likelihood of {len(data):,} values", "Fit a subset.")
        self._data = data
        self._trend = trend
        self._neighbours = neighbours
        structures = [s for basic in model.basics if isinstance(basic, ProductSum) for s in basic.space.structures]
        directions = 1 if all(s.isotropic for s in structures) else DIRECTIONS
        if directions > 1:
            refuse_depth(data, "With an anisotropy in the plane, the Vecchia likelihood", "Leave out ratio and angle.")
        self._vertical = np.zeros(0) if data.frame.depth is None else vertical_knots(data.xy[:, 2])
        self.lags = _lags(data, directions, self._vertical)
        self._speeds = np.array(np.inf)
        self._follow(model.terms(Reach(data.extent, data.span)))
        space, time = (f"{len(axis):,} {'values' if axis.exact else 'local means'}" for axis in self._whole.latents)
        self.method = (
            f"Vecchia (blocks of {BLOCK_SHARE * neighbours:.0f} values, each given {neighbours} neighbours; "
            f"the lasting pattern as {space}, and the common signal as {time})"
        )

    def _follow(self, terms: Sequence[Term]) -> None:
        """Choose the blocks and neighbours anew if the ``terms`` weigh the axes against each other differently."""
        data = self._data
        distance, lag = decay_lags(terms, data.extent, data.span, data.scales)
        scales = np.append(distance / metric(terms, np.ones_like(data.xy[:1])), lag)
        change = distance / scales[2:] / self._speeds
        if np.all((change > 2 / 3) & (change < 3 / 2)):
            return
        self._speeds = distance / scales[2:]
        shared = data.extent, data.span, self._vertical, scales, self._neighbours
        self._part = self._whole = _Factorization(data, np.arange(len(data)), *shared)
        self.work = self._whole.work
        if len(data) > 1.5 * ROUGH_VALUES:
            tiles = blocks_of(_scaled(data, scales), ROUGH_TILE)
            chosen = np.random.default_rng(0).permutation(len(tiles))[: ROUGH_VALUES // ROUGH_TILE]
            self._part = _Factorization(data, np.concatenate([tiles[k] for k in chosen]), *shared)

    @property
    def rough_work(self) -> float:
        return self._part.work

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        if near is not None:
            self._follow(near.terms)
        used = self._whole if near is None or near.tangents else self._part
        observed = observed.take(used.rows)
        return partial(self._evaluate, used, Mean(used.layout, self._trend, observed), observed.noise)

    def _evaluate(
        self, factorization: "_Factorization", mean: Mean, noise: np.ndarray, tables: Tables, gradient: bool = True
    ) -> tuple[float, Tables]:
        """The gradient is 0 in the rows of ones that mark a constant."""
        lasting = (tables.time == 1).all(axis=1)
        common = (tables.space == 1).all(axis=1) & ~lasting
        rest = ~lasting & ~common
        p = tables.B.shape[1]
        # The sills of each table's terms: one sum of the constant terms, then the others singly.
        B = tables.B.reshape(-1, p * p).T
        single = np.eye(rest.size)[rest, None]
        in_space = np.vstack([[B * lasting], B * single])
        in_time = np.vstack([[B * common], np.ones_like(B) * single])
        space = (in_space @ tables.space).reshape(len(in_space), p, p, -1, KNOTS)
        time = (in_time @ tables.time).reshape(-1, p, p, 1, KNOTS)

        logp, slopes = factorization.evaluate(space, time, mean.residuals(tables.coefficients), noise, gradient)
        if slopes is None:
            return logp, Tables(*map(np.zeros_like, tables))
        d_space, d_time = (slope.reshape(len(slope), p * p, -1) for slope in slopes[:2])
        by_space = d_space @ tables.space.T
        d_B = by_space[0] * lasting + (by_space[1:] * single).sum(axis=0) + d_time[0] @ tables.time.T * common
        d_space = np.tensordot(in_space, d_space, ((0, 1), (0, 1)))
        d_time = np.tensordot(in_time, d_time, ((0, 1), (0, 1)))
        return logp, Tables(d_space, d_time, d_B.T.reshape(tables.B.shape), mean.pull(slopes[2]))


def _lags(data: Data, directions: int, vertical: np.ndarray) -> Lags:
    """Those of the tables, which have a row for each direction, or for each of the ``vertical`` lags."""
    dx, dy = knots(data.extent, directions)
    u = knots(data.span)[0]
    if not vertical.size:
        return Lags(dx, dy, u)
    return Lags(np.tile(dx, vertical.size), np.tile(dy, vertical.size), u, df=(np.repeat(vertical, KNOTS),))


def _scaled(data: Data, scales: np.ndarray) -> np.ndarray:
    """The values' places and times, in units of the ``scales`` of their axes."""
    places = (data.xy - data.xy.min(axis=0))[:, : scales.size - 1]
    return np.column_stack([places[data.site], data.t - data.t.min()]) / scales


def _total(parts: Iterable[Sequence]) -> list:
    parts = iter(parts)
    sums = list(next(parts))
    for part in parts:
        for i, value in enumerate(part):
            sums[i] += value
    return sums


def _inverse(lower: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant, which is NaN if the matrix is not positive definite."""
    U = lower.copy()
    out = np.zeros_like(lower)
    if not whiten(U):
        return out, np.nan
    inverse_of_whitener(U, out)
    return out, -2 * np.log(np.diag(U)).sum()


class _Factorization:
    """∫ p(u) Π p(block | its neighbours, its latents among u) du, for tables that reach ``extent`` and ``span``."""

    def __init__(
        self,
        data: Data,
        rows: np.ndarray,
        extent: float,
        span: float,
        vertical: np.ndarray,
        scales: np.ndarray,
        neighbours: int,
    ) -> None:
        self.rows = rows
        self.layout = data = data.subset(rows)
        corner = data.xy.min(axis=0)
        places = np.vstack([(data.plane - corner[:2])[data.site].T / extent, data.variable, data.xy[data.site, 2:].T])
        places = np.ascontiguousarray(places)
        times = np.vstack([(data.t - data.t.min()) / span, np.zeros(len(data)), data.variable])
        space = Latents(places, vertical, data.evened(data.xy - corner)[data.site] / extent)
        time = Latents(times, np.zeros(0), times[:2].T)
        self.latents = space, time
        self.axes = Axis(places, space.atoms, space.exact, vertical), Axis(times, time.atoms, time.exact, np.zeros(0))

        scaled = _scaled(data, scales)
        groups = blocks_of(scaled, round(BLOCK_SHARE * neighbours))
        groups = [groups[i] for i in np.random.default_rng(0).permutation(len(groups))]
        order = np.concatenate(groups)
        starts = np.cumsum([0] + [group.size for group in groups])
        # What the latents of cells leave of their term is taken from neighbours along that axis alone.
        alone = [0 if axis.exact else neighbours // 4 for axis in self.latents]
        parts = []
        earlier = earlier_neighbours(scaled[order], starts, (neighbours - sum(alone), *alone))
        for group, near in zip(groups, earlier, strict=True):
            values = np.concatenate([order[near], group])
            parts += [np.unique(space.of[values]), len(space) + np.unique(time.of[values]), order[near], group]
        members = np.concatenate(parts)
        ends = np.cumsum([0] + [part.size for part in parts])
        edges = np.column_stack([ends[:-1].reshape(-1, 4), ends[4::4]])
        self.chunks = [
            Blocks(members, rows) for rows in np.array_split(edges, int(np.clip(len(edges) // 32, 1, CHUNKS)))
        ]
        self._kept = int(KEPT * (NEIGHBOURS / neighbours) ** 2) // len(self.chunks)
        sizes = (edges[:, 4] - edges[:, 0]).astype(float)
        self.work = float(np.sum(1.5 * sizes**3 + 750 * sizes**2)) + 5.0 * (len(space) + len(time)) ** 3

    def evaluate(
        self, space: np.ndarray, time: np.ndarray, residuals: np.ndarray, noise: np.ndarray, gradient: bool
    ) -> tuple[float, tuple[np.ndarray, np.ndarray, np.ndarray] | None]:
        """The log likelihood, and its gradient in the first three arguments if that is asked for and exists."""
        # Latents stay random where the model has no such term.
        floor = 1e-10 * np.diag(space[..., 0, 0].sum(axis=0) + time[0, ..., 0, 0])
        priors = [axis.covariance(table, floor) for axis, table in zip(self.latents, (space, time), strict=True)]
        shared = Covariances(space, time, block_diag(*priors), noise), *self.axes
        keep = self._kept if gradient else 0
        kept = []

        def first_pass() -> Iterator[list]:
            for *sums, factors in in_threads(lambda chunk: conditionals(*shared, chunk, residuals, keep), self.chunks):
                kept.append(factors)
                yield sums

        # With p(values | u) = exp(c + bᵀu − uᵀHu / 2), the log is c + bᵀ(H + K⁻¹)⁻¹b / 2 − log det(I + KH) / 2.
        level, linear, information = _total(first_pass())
        precisions, logdets = zip(*in_threads(_inverse, priors), strict=True)
        covariance, logdet = _inverse(information + block_diag(*precisions))
        mean = covariance @ linear
        logp = level + 0.5 * (linear @ mean - logdet - sum(logdets))
        if not np.isfinite(logp) or not gradient:
            return logp if np.isfinite(logp) else -np.inf, None

        # Fisher's identity: the gradient is that of the joint density, averaged over the latents given the data.
        jobs = zip(self.chunks, kept, strict=True)
        parts = in_threads(lambda job: gradients(*shared, *job, residuals, mean, covariance), jobs)
        d_space, d_time, d_latent, d_residuals = _total(parts)

        def pull(axis: int) -> None:
            part = slice(len(priors[0]), None) if axis else slice(len(priors[0]))
            P = precisions[axis]
            slope = P @ (covariance[part, part] + np.outer(mean[part], mean[part])) @ P - P
            np.fill_diagonal(slope, np.diag(slope) / 2)
            self.latents[axis].pull((d_space, d_time)[axis], slope + d_latent[part, part])

        list(in_threads(pull, (0, 1)))
        return logp, (d_space, d_time, d_residuals)
