"""The block Vecchia likelihood, for irregular times, moving sensors and thousands of sites."""

import numpy as np

from bayes_stlcm.data.neighbours import blocks_of, earlier_neighbours
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import require_memory
from bayes_stlcm.likelihood.blocks import BlockEngine, Blocks
from bayes_stlcm.likelihood.engine import Lags

BLOCK = 24
NEIGHBOURS = (20, 26, 26)  # near in space and time; near in space at any time; near in time at any place
KNOTS, DIRECTIONS, CHUNK = 1024, 36, 256


def _position(lag: np.ndarray, reach: float) -> np.ndarray:
    """Where a lag falls among ``_knots``. Row 0 is kept for lag 0 itself, where nuggets act."""
    return np.where(lag > 0, 1 + np.sqrt(np.minimum(lag / reach, 1)) * (KNOTS - 2), 0).astype(np.float32)


def _knots(reach: float) -> np.ndarray:
    return reach * np.concatenate([[0, 1e-14], np.linspace(0, 1, KNOTS - 1)[1:] ** 2])


class VecchiaEngine(BlockEngine):
    """Blocks of nearby values in a scrambled order, each conditioned on neighbours from earlier blocks.

    Correlations are interpolated from tables, by direction too if ``anisotropic``.
    """

    name = "vecchia"

    def __init__(
        self, data: Data, trend: Trend, anisotropic: bool = False, neighbours: tuple[int, int, int] = NEIGHBOURS
    ) -> None:
        super().__init__(data, trend)
        pairs = len(data) / BLOCK * (BLOCK + sum(neighbours)) ** 2 / 2
        require_memory(12 * pairs + 500 * len(data), f"The Vecchia likelihood of {len(data):,} values", "Fit a subset.")
        self.description = f"Vecchia (blocks of {BLOCK} values, each given {sum(neighbours)} neighbours)"
        self.work = 2200.0 * pairs
        distances, turns = _knots(data.extent), np.linspace(0, np.pi, DIRECTIONS + 1 if anisotropic else 1)
        dx, dy = (np.outer(f(turns), distances).ravel() for f in (np.cos, np.sin))
        self.lags = Lags(dx, dy, _knots(data.span))

        points = np.column_stack([data.xy[data.site] - data.xy.min(axis=0), data.t - data.t.min()])
        scaled = points / data.scales[[0, 0, 1]]
        groups = blocks_of(scaled, BLOCK)
        groups = [groups[i] for i in np.random.default_rng(0).permutation(len(groups))]
        order, starts = np.concatenate(groups), np.cumsum([0] + [group.size for group in groups])
        given = [order[near] for near in earlier_neighbours(scaled[order], starts, neighbours)]
        self.chunks = [
            self._chunk(points, given[k : k + CHUNK], groups[k : k + CHUNK], anisotropic)
            for k in range(0, len(groups), CHUNK)
        ]

    def _chunk(self, points: np.ndarray, given: list[np.ndarray], own: list[np.ndarray], anisotropic: bool) -> Blocks:
        members = [np.concatenate(block) for block in zip(given, own, strict=True)]
        lower = np.tril_indices(max(block.size for block in members))
        first, second = (np.concatenate([b[i[: b.size * (b.size + 1) // 2]] for b in members]) for i in lower)
        dx, dy, u = (points[first] - points[second]).T
        turn = np.arctan2(dy, dx) % np.pi / np.pi * (DIRECTIONS - 1e-4) if anisotropic else np.zeros(0)
        return Blocks(
            np.concatenate(members),
            np.cumsum([0] + [block.size for block in members]),
            np.array([block.size for block in given]),
            _position(np.hypot(dx, dy), self.data.extent),
            _position(np.abs(u), self.data.span),
            turn.astype(np.float32),
            KNOTS,
        )
