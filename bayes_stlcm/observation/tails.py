"""Noise with a heavy tail: now and then, a measurement has an error of several times the usual size.

An ordinary error is N(0, c). With the chance π_k it is *wild*, and gains the variance c · RUNGS[k]. The chances fall
as a power of the size, as those of a t distribution do. Far above that ladder stands another, of faults.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, softmax

RUNGS = (3.0 * 2 ** np.arange(4)) ** 2
FAULT_RUNGS = (24.0 * 4 ** np.arange(6)) ** 2
FAULT_CHANCE = 2e-4  # with it, an error among Gaussian ones is more likely a fault beyond 5.2 sds
SHARES = (0.005, 0.01, 0.02, 0.04, 0.07, 0.11, 0.16, 0.22, 0.3)  # of wild errors: the candidates
DEGREES = (1.7, 2.5, 4.0, 7.0)  # the powers with which their chances may fall
PRIOR_ODDS = 0.01  # of any tail; low, since the errors that show it are not independent
LEAST_CORE = 0.5  # of the ordinary errors' sd, as a share of the model's: a model corrects itself in steps


@dataclass(frozen=True)
class Tail:
    """The ``chances`` of the first ``RUNGS``, and the variance ``unit`` of an ordinary error on the working scale."""

    chances: tuple[float, ...] = ()
    unit: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.chances)

    def thinned(self, share: float) -> "Tail":
        """With this ``share`` of its chances."""
        return Tail(tuple(float(share * chance) for chance in self.chances), self.unit) if share and self else Tail()

    def ladder(self, faults: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The chances (K,) of an ordinary error, of each wild one and of any ``faults``; and their added variances."""
        chances = np.array(self.chances)
        rungs = RUNGS[: chances.size]
        if faults:
            chances = np.append(chances, np.full(FAULT_RUNGS.size, FAULT_CHANCE / FAULT_RUNGS.size))
            rungs = np.append(rungs, FAULT_RUNGS)
        return np.append(1 - chances.sum(), chances), np.append(0, rungs)

    def _log_densities(self, errors: np.ndarray) -> np.ndarray:
        """log π_k N(error; 0, 1 + rung_k), up to a constant, with the faults last; shape (K, n)."""
        chances, rungs = self.ladder(faults=True)
        variances = 1 + rungs[:, None]
        return np.log(chances[:, None] / np.sqrt(variances)) - errors**2 / variances / 2

    def fault_chance(self, errors: np.ndarray) -> np.ndarray:
        """The chance (n,) that each of the ``errors``, in ordinary sds, is a fault and no wild error."""
        return softmax(self._log_densities(errors), axis=0)[-FAULT_RUNGS.size :].sum(axis=0)

    def core(self, errors: np.ndarray) -> float:
        """The sd of the ordinary ones among standardized ``errors``, from their median size; near 1 if they are few."""
        found = np.median(np.abs(errors)) / _median_size(self.chances) if errors.size else 1.0
        return float(max((errors.size * found + 10) / (errors.size + 10), LEAST_CORE))

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """What the tail adds to ``size`` measurements, on the working scale."""
        chances, rungs = self.ladder()
        added = np.zeros(size)
        wild = np.flatnonzero(rng.random(size) > chances[0])
        rung = rng.choice(rungs[1:], wild.size, p=chances[1:] / chances[1:].sum())
        added[wild] = np.sqrt(self.unit * rung) * rng.standard_normal(wild.size)
        return added

    @classmethod
    def learn(cls, errors: np.ndarray, variance: float) -> "Tail":
        """The posterior mean of the chances, given standardized ``errors`` (n,) whose typical ``variance`` was this.

        It shrinks to no tail at all as the chance that there is none rises to a half.
        """
        sizes, counts = _binned(np.abs(errors))
        candidates = [cls(_chances(share, degrees)) for share, degrees in product(SHARES, DEGREES)]

        def log_likelihood(tail: Tail) -> float:
            core = tail.core(errors)
            return float(counts @ (logsumexp(tail._log_densities(sizes / core), axis=0) - np.log(core)))

        evidence = np.array([log_likelihood(tail) for tail in candidates]) + np.log(PRIOR_ODDS / len(candidates))
        posterior = softmax(np.append(evidence, log_likelihood(cls())))
        belief = 1 - 2 * posterior[-1]
        if belief <= 0:
            return cls()
        chances = belief * np.average([tail.chances for tail in candidates], axis=0, weights=posterior[:-1])
        whole = cls(tuple(chances.tolist()))
        core = whole.core(errors)
        # The data say nothing of errors far beyond the largest that is no fault.
        largest = np.max(sizes / core * (whole.fault_chance(sizes / core) < 0.5))
        seen = max(int(np.count_nonzero(largest**2 >= RUNGS)), 1)
        return cls(whole.chances[:seen], variance * core**2)


def _chances(share: float, degrees: float) -> tuple[float, ...]:
    falling = RUNGS ** (-degrees / 2)
    return tuple((share * falling / falling.sum()).tolist())


@cache
def _median_size(chances: tuple[float, ...]) -> float:
    weights, rungs = Tail(chances).ladder()
    return float(brentq(lambda size: weights @ ndtr(size / np.sqrt(1 + rungs)) - 0.75, 0.1, 10))


def _binned(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``sizes`` in bins about 2 % wide: each bin's mean and its count."""
    index = np.round(50 * np.arcsinh(sizes)).astype(int)
    counts = np.bincount(index)
    used = counts > 0
    return np.bincount(index, sizes)[used] / counts[used], counts[used]
