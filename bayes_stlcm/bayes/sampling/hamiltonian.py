"""Hamiltonian Monte Carlo for a posterior that is nearly a standard Gaussian.

A *walk* follows that Gaussian's orbit exactly, and is kicked on the way by the true gradient less the Gaussian's
(Shahbaba et al. 2014, Statistics and Computing). Along the axes where the posterior is no Gaussian, it keeps part of
its momentum for the next walk (Horowitz 1991, Physics Letters B), and so crosses long tails and ridges in one sweep.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.sampling.chains import Chains, Gradient, Point, Stretch
from bayes_stlcm.parallel import in_threads

WALK_TIME = 1.6  # a quarter of an orbit; half of one would end as far from the mode as it began
HALF_KEPT = 0.5  # the misfit of an axis at which half of its momentum is kept
MOST_KICKS = 32
LONGEST_STRIDE = 1.5
DIVERGENT = 1000.0  # an error of the energy
FINER = 4  # times as many kicks, for a walk that diverged
TYPICAL = 3.0  # an error of the energy within which a point might have been a draw
KEPT_GRADIENTS = 800  # of a stretch, to learn from


class _End(NamedTuple):
    """Where a move ends, and the change of energy on the way: infinite if it diverged."""

    point: Point
    momentum: np.ndarray
    error: float


class _Chain:
    """One chain during one stretch. It notes the chance of each move, and the gradients that it paid for."""

    def __init__(self, chains: "HamiltonianChains", persistence: np.ndarray, x: np.ndarray, seed: list[int]) -> None:
        self.evaluate = chains.evaluate
        self.stride = chains.stride
        self.rng = np.random.default_rng(seed)
        self.here = chains.evaluate(chains.standardized(x))
        self.persistence = persistence
        self.momentum = self.rng.standard_normal(x.size)
        self.gradients: list[Gradient] = []
        self.walk_chances: list[float] = []
        self.steps = 0
        self.energy = 0.0
        self.diverged = False

    def walk(self) -> None:
        """One move.

        If it diverges, it is made again with shorter strides. That is reversible if the way back would have diverged
        with the long ones too (delayed rejection; Modi, Barnett and Carpenter 2024, Bayesian Analysis). Only a walk
        that diverges with both counts as a divergence.
        """
        kicks = int(np.clip(WALK_TIME * self.rng.uniform(0.7, 1.3) / self.stride + self.rng.uniform(), 1, MOST_KICKS))
        stride = self.stride * self.rng.uniform(0.7, 1.2)
        fresh = self.rng.standard_normal(self.momentum.size)
        momentum = self.persistence * self.momentum + np.sqrt(1 - self.persistence**2) * fresh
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
            self.momentum = end.momentum
        else:
            self.momentum = -momentum
        self.energy = float(self.momentum @ self.momentum) / 2 - self.here.logp
        return chance


@dataclass
class HamiltonianChains(Chains):
    """Each draw is a walk."""

    stride: float = 0.3

    title = "Hamiltonian Monte Carlo"

    @property
    def persistence(self) -> np.ndarray:
        """The correlation (d,) of the momentum along each axis from the end of one walk to the start of the next."""
        misfits = self.misfits()
        return misfits / (misfits + HALF_KEPT)

    @property
    def draw_work(self) -> float:
        kicks = min(max(WALK_TIME / self.stride, 1), MOST_KICKS)
        return len(self.points) * kicks * self.work

    def _stretch(self, draws: int, tuning: bool) -> Stretch:
        seed = next(self.seeds)
        persistence = self.persistence
        chains = [_Chain(self, persistence, x, [seed, i]) for i, x in enumerate(self.points)]
        stretch = Stretch.joined(list(in_threads(partial(self._draw, draws, tuning), chains)), 0)
        gradients = [gradient for chain in chains for gradient in chain.gradients]
        self.gradients += gradients[:: 1 + len(gradients) // KEPT_GRADIENTS]
        self.stride = float(np.exp(np.mean([np.log(chain.stride) for chain in chains])))
        walks = [chance for chain in chains for chance in chain.walk_chances]
        if not tuning and walks:
            self.stride = self._adapted(self.stride, float(np.mean(walks)), min(len(walks) / 50, 1.5))
        return stretch

    def _adapted(self, stride: float, accepted: float, gain: float) -> float:
        return min(stride * np.exp(gain * (accepted - self.target_accept)), LONGEST_STRIDE)

    def _draw(self, draws: int, tuning: bool, chain: _Chain) -> Stretch:
        points = []
        statistics: dict[str, list] = {"diverging": [], "energy": [], "lp": [], "n_steps": []}
        for _ in range(draws):
            chain.steps = 0
            chain.diverged = False
            chain.walk()
            if tuning:
                gain = 1.5 / np.sqrt(len(chain.walk_chances) + 4)
                chain.stride = self._adapted(chain.stride, chain.walk_chances[-1], gain)
            points.append(chain.here.x)
            statistics["diverging"].append(chain.diverged)
            statistics["energy"].append(chain.energy)
            statistics["lp"].append(chain.here.model_logp)
            statistics["n_steps"].append(chain.steps)
        return Stretch(np.array([points]), {name: np.array([values]) for name, values in statistics.items()})
