"""Hamiltonian Monte Carlo that follows a learned guide, and needs the posterior itself about twice for a draw.

A *leap* follows the guide alone, far enough to forget where it began. A *walk* is shorter, and on the way is kicked by
what the guide misses of the true gradient, so it also gets out of places that the guide does not know. Both are
reversible and keep volume whatever the guide, and both are accepted by the true density. So a poor guide makes the
chains slow, never wrong.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.sampling.chains import Chains, Stretch
from bayes_stlcm.bayes.sampling.guide import Guide, drift, learn, slope
from bayes_stlcm.bayes.search.mode import LogDensity, Mode
from bayes_stlcm.parallel import in_threads

WARM_UP = (0.1, 0.15, 0.3, 0.5)  # shares of the tuning draws; the guide learns after each
QUARTER, LEGS = 1.6, 3  # a quarter of a standard Gaussian's orbit; and those of a leap, each with a new momentum
MOST_KICKS, DIVERGENT = 12, 1000.0
RELIABLE = 0.5  # the share of accepted leaps, below which NUTS does as well
REMEMBERED = 5000  # gradients


class _Point(NamedTuple):
    z: np.ndarray
    logp: float
    slope: np.ndarray


class _Chain:
    """One chain under one guide. ``seen`` collects the points and gradients that are worth learning from."""

    def __init__(self, density: LogDensity, guide: Guide, start: np.ndarray, stride: float, seed: list[int]) -> None:
        self.density, self.guide, self.stride, self.rng = density, guide, stride, np.random.default_rng(seed)
        self.seen: list[tuple[np.ndarray, np.ndarray]] = []
        self.leaps: list[float] = []
        self.walks: list[float] = []
        self.gradients, self.energy, self.diverged = 0, 0.0, False
        self.here = self._at(np.linalg.solve(guide.frame.scale, start - guide.frame.centre))

    def place(self, z: np.ndarray) -> np.ndarray:
        return self.guide.frame.centre + self.guide.frame.scale @ z

    def _at(self, z: np.ndarray) -> _Point:
        self.gradients += 1
        return _Point(z.copy(), *self.density(self.place(z)))

    def _error(self, there: _Point, heat: float) -> float:
        """The change of energy on the way to ``there``, where the kinetic energy has gained ``heat``."""
        error = float(np.nan_to_num(heat + self.here.logp - there.logp, nan=np.inf))
        if error < 10 + there.z.size / 10:
            self.seen.append((self.place(there.z), there.slope))
        return error

    def _settle(self, there: _Point, error: float, momenta: tuple[np.ndarray, np.ndarray]) -> float:
        """Move to ``there``, or stay, by Metropolis's rule; the result is the chance of moving."""
        chance = float(np.exp(-max(error, 0)))
        moved = bool(self.rng.uniform() < chance)
        self.here = there if moved else self.here
        self.energy = momenta[moved] @ momenta[moved] / 2 - self.here.logp
        return chance

    def leap(self) -> None:
        z, heat = self.here.z.copy(), 0.0
        pull, firsts = slope(self.guide, z), self.rng.standard_normal((LEGS, z.size))
        for first in firsts:
            momentum = first.copy()
            pull = drift(self.guide, z, momentum, pull, QUARTER * self.rng.uniform(0.6, 1.4))
            heat += float(momentum @ momentum - first @ first) / 2
        there = self._at(z)
        self.leaps.append(self._settle(there, self._error(there, heat), (firsts[0], momentum)))

    def walk(self) -> None:
        rng, there, time = self.rng, self.here, QUARTER * self.rng.uniform(0.7, 1.3)
        kicks = int(np.clip(time / self.stride + rng.uniform(), 1, MOST_KICKS))
        stride = min(time / kicks, 1.5 * self.stride) / (3 if rng.uniform() < 0.1 else 1)  # short ones pass narrows
        z, first, scale = there.z.copy(), rng.standard_normal(there.z.size), self.guide.frame.scale
        momentum, pull = first.copy(), slope(self.guide, z)
        for _ in range(kicks):
            momentum += stride / 2 * (there.slope @ scale - pull)
            pull = drift(self.guide, z, momentum, pull, stride)
            there = self._at(z)
            momentum += stride / 2 * (there.slope @ scale - pull)
            error = self._error(there, float(momentum @ momentum - first @ first) / 2)
            if error > DIVERGENT:
                self.diverged, error = True, np.inf
                break
        self.walks.append(self._settle(there, error, (first, momentum)))


class GuidedChains(Chains):
    """Each draw is a leap, and then a walk with a chance that is the higher the more leaps have failed."""

    name, further = "Hamiltonian Monte Carlo with a learned guide", 250

    def warm_up(self, words: str, until: float) -> Stretch:
        counts = [max(round(share * self.settings.tune), 2) for share in WARM_UP]
        self.progress.stage(words, until, len(self.visited) * sum(counts), counted=True)
        self._guide = Guide.gaussian(Mode.standard(self.visited.shape[2]))
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        self._stride, self._walking = 0.3, 1.0
        return Stretch.joined([self._stretch(count, True) for count in counts], 1)

    def run(self, draws: int, words: str, until: float) -> Stretch:
        self.progress.stage(words, until, len(self.visited) * draws, counted=True)
        counts = np.diff([*range(0, draws, self.further), draws])
        return Stretch.joined([self._stretch(count, False) for count in counts], 1)

    def _stretch(self, draws: int, tuning: bool) -> Stretch:
        seed = next(self.seeds)
        if self._seen:
            self._seen = self._seen[-REMEMBERED:]
            most = int(np.clip(1200 * (self.work / 1e8) ** 0.25, 600, 2200))
            w, slopes = np.array(self._seen).transpose(1, 0, 2)
            self._guide = learn(self._guide.frame, w, slopes, most, np.random.default_rng(seed))
        chains = [
            _Chain(self.density, self._guide, start, self._stride, [seed, i])
            for i, start in enumerate(self.visited[:, -1])
        ]
        parts = in_threads(partial(self._follow, draws, tuning), chains, self.settings.cores)
        stretch = Stretch.joined(list(parts), 0)
        self.visited = np.concatenate([self.visited, stretch.draws], axis=1)
        self._seen += [pair for chain in chains for pair in chain.seen]
        self._stride = float(np.exp(np.mean([np.log(chain.stride) for chain in chains])))
        walks, leaps = [p for chain in chains for p in chain.walks], [p for chain in chains for p in chain.leaps]
        if not tuning:
            self._stride = self._adapted(self._stride, np.mean(walks or [self._aim]), 2)
            self._stride /= 2 if stretch.statistics["diverging"].any() else 1
        self.reliable = float(np.mean(leaps or [0])) >= RELIABLE
        self._walking = float(np.clip(1.6 - 1.7 * np.mean(leaps or [0]), 0.2, 1))
        return stretch

    @property
    def _aim(self) -> float:
        """The share of walks to accept. NUTS's ``target_accept`` is a mean along the way, and this is at the end."""
        return self.settings.target_accept**1.75

    def _adapted(self, stride: float, accepted: float, gain: float) -> float:
        return min(stride * np.exp(gain * (accepted - self._aim)), 1.5 * QUARTER)

    def _follow(self, draws: int, tuning: bool, chain: _Chain) -> Stretch:
        points, rows = [], []
        for i in range(draws):
            chain.gradients, chain.diverged = 0, False
            if chain.guide.points.size:
                chain.leap()
            if tuning or chain.rng.uniform() < self._walking:
                chain.walk()
            if tuning:
                chain.stride = self._adapted(chain.stride, chain.walks[-1], 1.5 / np.sqrt(i + 5))
            points.append(chain.place(chain.here.z))
            rows.append((chain.diverged, chain.energy, chain.here.logp, chain.gradients))
            self.progress.advance()
        columns = zip(("diverging", "energy", "lp", "n_steps"), zip(*rows, strict=True), strict=True)
        return Stretch(np.array([points]), {name: np.array([values]) for name, values in columns})
