"""Hamiltonian Monte Carlo with two kinds of move, both reversible and both accepted by the true density.

A *walk* follows the orbit of a standard Gaussian exactly, and is kicked on the way by the true gradient less the
Gaussian's (Shahbaba et al. 2014, Statistics and Computing). A *leap* follows a learned guide alone, and costs one true
gradient. Leaps are made only where gradients are dear. A poor guide makes the chains slow, never wrong.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.sampling.chains import Chains, Gradient, Point, Stretch, in_coordinates
from bayes_stlcm.bayes.sampling.guide import Guide, drift, learned_guide, learning_work
from bayes_stlcm.parallel import in_threads

QUARTER = 1.6  # the time of a quarter of a standard Gaussian's orbit, which forgets where it began
LONG_WALK = 3.0  # the mean time of a walk where there are no leaps to cross the posterior's long tails
LEGS = 3  # quarters in a leap, each with a new momentum
MOST_KICKS = 32
LONGEST_STRIDE = 1.5
DIVERGENT = 1000.0  # an error of the energy
FINER = 4  # times as many kicks, for a walk that diverged
TYPICAL = 3.0  # an error of the energy within which a point might have been a draw
GUIDED_WORK = 2e8  # of a gradient, from which a leap costs less than a walk
USELESS = 0.1  # the share of accepted leaps below which they are given up
GUIDED_DRAWS = 80  # after which a guide learns anew: a chain sticks where its guide is wrong
KEPT_GRADIENTS = 800  # of a stretch, to learn from


class _End(NamedTuple):
    """Where a move ends, and the change of energy on the way: infinite if it diverged."""

    point: Point
    momentum: np.ndarray
    error: float


class _Chain:
    """One chain during one stretch. It notes the chance of each move, and the gradients that it paid for."""

    def __init__(self, chains: "HamiltonianChains", x: np.ndarray, seed: list[int]) -> None:
        self.evaluate = chains.evaluate
        self.stride = chains.stride
        self.rng = np.random.default_rng(seed)
        self.here = chains.evaluate(chains.standardized(x))
        self.gradients: list[Gradient] = []
        self.leap_chances: list[float] = []
        self.walk_chances: list[float] = []
        self.steps = 0
        self.energy = 0.0
        self.diverged = False

    def leap(self, guide: Guide) -> None:
        z = self.here.z.copy()
        momenta = self.rng.standard_normal((LEGS, z.size))
        kinetic_gain = 0.0
        for first in momenta:
            momentum = first.copy()
            drift(guide, z, momentum, QUARTER * self.rng.uniform(0.6, 1.4))
            kinetic_gain += (momentum @ momentum - first @ first) / 2
        there = self.evaluate(z)
        end = _End(there, momentum, self._error(self.here, there, kinetic_gain))
        self.leap_chances.append(self._accept(end, momenta[0]))

    def walk(self, time: float) -> None:
        """A walk of about this ``time``.

        If it diverges, it is made again with shorter strides. That is reversible if the way back would have diverged
        with the long ones too (delayed rejection; Modi, Barnett and Carpenter 2024, Bayesian Analysis). Only a walk
        that diverges with both counts as a divergence.
        """
        kicks = int(np.clip(time * self.rng.uniform(0.5, 1.5) / self.stride + self.rng.uniform(), 1, MOST_KICKS))
        stride = self.stride * self.rng.uniform(0.7, 1.2)
        momentum = self.rng.standard_normal(self.here.z.size)
        end = self._follow(self.here, momentum, stride, kicks)
        if np.isinf(end.error):
            end = self._follow(self.here, momentum, stride / FINER, kicks * FINER)
            if np.isinf(end.error):
                self.diverged = True
            elif np.isfinite(self._follow(end.point, -end.momentum, stride, kicks).error):
                end = end._replace(error=np.inf)
            self._accept(end, momentum)
            self.walk_chances.append(0.0)  # the stride was too long, whatever came of it
        else:
            self.walk_chances.append(self._accept(end, momentum))

    def _follow(self, start: Point, first: np.ndarray, stride: float, kicks: int) -> _End:
        cos = np.cos(stride)
        sin = np.sin(stride)
        point = start
        momentum = first
        for _ in range(kicks):
            momentum = momentum + stride / 2 * (point.d_z + point.z)
            z, momentum = cos * point.z + sin * momentum, cos * momentum - sin * point.z
            point = self.evaluate(z)
            with np.errstate(over="ignore", invalid="ignore"):
                momentum = momentum + stride / 2 * (point.d_z + point.z)
                error = self._error(start, point, (momentum @ momentum - first @ first) / 2)
            if error > DIVERGENT:
                return _End(point, momentum, np.inf)
        return _End(point, momentum, error)

    def _error(self, start: Point, there: Point, kinetic_gain: float) -> float:
        """The change of energy on the way to ``there``, whose gradient is kept unless it lies far out."""
        self.steps += 1
        error = float(kinetic_gain + start.logp - there.logp)
        if np.isnan(error):
            return np.inf
        if error < 10 + there.z.size / 10:
            self.gradients.append(Gradient(there.x, there.d_x, error < TYPICAL))
        return error

    def _accept(self, end: _End, momentum: np.ndarray) -> float:
        """Move to the ``end``, or stay, by Metropolis's rule. The result is the chance of moving."""
        chance = float(np.exp(-max(end.error, 0)))
        if self.rng.uniform() < chance:
            self.here = end.point
            momentum = end.momentum
        self.energy = momentum @ momentum / 2 - self.here.logp
        return chance


@dataclass
class HamiltonianChains(Chains):
    """Each draw is a walk; or, with a guide, a leap and then a walk whose chance grows as more leaps fail."""

    stride: float = 0.3
    guide: Guide | None = None
    leaps_accepted: float = 0.0
    leaping: bool = True

    title = "Hamiltonian Monte Carlo"

    @property
    def draw_work(self) -> float:
        kicks = min(max(self._walk_time / self.stride, 1), MOST_KICKS)
        return len(self.points) * (self._walk_chance * kicks * self.work + self._leap_work)

    @property
    def _leap_work(self) -> float:
        return 0.0 if self.guide is None else self.work + self._guide_work(self.guide)

    @staticmethod
    def _guide_work(guide: Guide) -> float:
        return LEGS * QUARTER / guide.step * guide.work

    @property
    def _guided(self) -> bool:
        return self.leaping and self.work >= GUIDED_WORK

    @property
    def _walk_time(self) -> float:
        return QUARTER if self._guided else LONG_WALK

    @property
    def _walk_chance(self) -> float:
        return 1.0 if self.guide is None else float(np.clip(1.3 - 1.7 * self.leaps_accepted, 0.2, 1))

    def learn(self) -> None:
        super().learn()
        self.guide = None
        if self._guided and self.gradients:
            y, gradients = in_coordinates(self.coordinates, self.gradients)
            most = min(int(np.clip(1200 * (self.work / 1e9) ** 0.25, 600, 2200)), len(y))
            rng = np.random.default_rng(next(self.seeds))
            self.guide = learned_guide(self.frame.standardized(y), gradients @ self.frame.scale, most, rng)
            self.effort.charge(learning_work(most, y.shape[1]))

    def run(self, draws: int, tuning: bool = False) -> Stretch:
        stretches = []
        while self.guide is not None and draws > 1.5 * GUIDED_DRAWS:
            stretches.append(super().run(GUIDED_DRAWS, tuning))
            draws -= GUIDED_DRAWS
            self.learn()
        return Stretch.joined([*stretches, super().run(draws, tuning)], 1)

    def _stretch(self, draws: int, tuning: bool) -> Stretch:
        seed = next(self.seeds)
        chains = [_Chain(self, x, [seed, i]) for i, x in enumerate(self.points)]
        stretch = Stretch.joined(list(in_threads(partial(self._draw, draws, tuning), chains)), 0)
        gradients = [gradient for chain in chains for gradient in chain.gradients]
        self.gradients += gradients[:: 1 + len(gradients) // KEPT_GRADIENTS]
        self.stride = float(np.exp(np.mean([np.log(chain.stride) for chain in chains])))
        walks = [chance for chain in chains for chance in chain.walk_chances]
        if not tuning and walks:
            self.stride = self._adapted(self.stride, float(np.mean(walks)), min(len(walks) / 50, 1.5))
        if self.guide is not None:
            self.leaps_accepted = float(np.mean([chain.leap_chances for chain in chains]))
            if not tuning and self.leaps_accepted < USELESS:
                self.leaping = False
                self.guide = None
        return stretch

    def _adapted(self, stride: float, accepted: float, gain: float) -> float:
        # NUTS's target_accept is a mean along the way, and a walk is accepted at its end.
        aim = self.target_accept**1.75
        return min(stride * np.exp(gain * (accepted - aim)), LONGEST_STRIDE)

    def _draw(self, draws: int, tuning: bool, chain: _Chain) -> Stretch:
        points = []
        statistics: dict[str, list] = {"diverging": [], "energy": [], "lp": [], "n_steps": []}
        for _ in range(draws):
            chain.steps = 0
            chain.diverged = False
            if self.guide is not None:
                chain.leap(self.guide)
                self.effort.charge(self._guide_work(self.guide))
            if chain.rng.uniform() < self._walk_chance:
                chain.walk(self._walk_time)
                if tuning:
                    gain = 1.5 / np.sqrt(len(chain.walk_chances) + 4)
                    chain.stride = self._adapted(chain.stride, chain.walk_chances[-1], gain)
            points.append(chain.here.x)
            statistics["diverging"].append(chain.diverged)
            statistics["energy"].append(chain.energy)
            statistics["lp"].append(chain.here.model_logp)
            statistics["n_steps"].append(chain.steps)
        return Stretch(np.array([points]), {name: np.array([values]) for name, values in statistics.items()})
