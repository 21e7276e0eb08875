"""Markov chains that go on in stretches, each in coordinates that the earlier ones have taught."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.sampling.coordinates import Coordinates, rounded
from bayes_stlcm.bayes.search.mode import Gaussian, LogDensity
from bayes_stlcm.bayes.search.spread import Spread
from bayes_stlcm.parallel import in_threads

SKEW_DRAWS = 100  # fewer show no skew
MOST_GRADIENTS = 6000  # that are remembered
GRADIENTS_AT_DRAWS = 300  # that are computed to learn from draws that came without them


class Stretch(NamedTuple):
    """Draws of x (chains, draws, d), and ArviZ's sample statistics (chains, draws)."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: "list[Stretch]", axis: int) -> "Stretch":
        """Further chains (``axis`` 0), or further draws (1), with the statistics that all have."""
        names = [name for name in parts[0].statistics if all(name in part.statistics for part in parts)]
        statistics = {name: np.concatenate([part.statistics[name] for part in parts], axis) for name in names}
        return cls(np.concatenate([part.draws for part in parts], axis), statistics)

    @property
    def length(self) -> int:
        """The draws of each chain."""
        return self.draws.shape[1]


class Gradient(NamedTuple):
    """The gradient ``d_x`` at ``x``. A point is ``typical`` if it might have been a draw."""

    x: np.ndarray
    d_x: np.ndarray
    typical: bool


class Point(NamedTuple):
    """A point with its log density and gradient: in a frame's standard units z, and in the model's own x."""

    z: np.ndarray
    logp: float
    d_z: np.ndarray
    x: np.ndarray
    model_logp: float
    d_x: np.ndarray


def in_coordinates(coordinates: Coordinates, gradients: list[Gradient]) -> tuple[np.ndarray, np.ndarray]:
    """The points and their gradients (n, d), in y."""
    y = coordinates.inverse(np.array([gradient.x for gradient in gradients]))
    d_x = np.array([gradient.d_x for gradient in gradients])
    return y, coordinates.gradient(coordinates.place(y), d_x)


def _squared_kicks(frame: Gaussian, y: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """(gradient + z)² in the units of ``frame``, shape (n, d). It is 0 if the posterior is that Gaussian."""
    return (gradients @ frame.scale + frame.standardized(y)) ** 2


@dataclass
class Chains(ABC):
    """Chains on a ``density`` of x, which move in the standard units z of a Gaussian ``frame`` in the coordinates y.

    Within a stretch nothing but the points changes, so each keeps the posterior whatever was learned before it.

    Attributes
    ----------
    work : float
        That of one gradient.
    points : ndarray, shape (chains, d)
        Where the chains are, in x.
    visited, gradients : list
        The draws (n, d) of each stretch, and the gradients, that there are to learn from.
    """

    density: LogDensity
    work: float
    coordinates: Coordinates
    frame: Gaussian
    points: np.ndarray
    target_accept: float
    seeds: Iterator[int]
    effort: Effort
    visited: list[np.ndarray] = field(default_factory=list)
    gradients: list[Gradient] = field(default_factory=list)

    title: ClassVar[str]

    @property
    @abstractmethod
    def draw_work(self) -> float:
        """The work that one more draw of all the chains is expected to take."""

    @abstractmethod
    def _stretch(self, draws: int, tuning: bool) -> Stretch:
        """So many ``draws`` of each chain from its point. While ``tuning``, they need not keep the posterior."""

    def run(self, draws: int, tuning: bool = False) -> Stretch:
        """So many further ``draws`` of each chain."""
        stretch = self._stretch(draws, tuning)
        self.points = stretch.draws[:, -1]
        self.visited.append(np.concatenate(stretch.draws))
        return stretch

    def go_on_from(self, draws: np.ndarray) -> None:
        """Take the ``draws`` (chains, n, d) of earlier chains as their own past."""
        self.points = draws[:, -1]
        self.visited.append(np.concatenate(draws))
        self._add_gradients_at(self.visited[-1])

    def _add_gradients_at(self, draws: np.ndarray) -> None:
        chosen = draws[:: 1 + len(draws) // GRADIENTS_AT_DRAWS]
        for x, (logp, d_x) in zip(chosen, in_threads(self.density, chosen), strict=True):
            if np.isfinite(logp):
                self.gradients.append(Gradient(x, d_x, True))

    def forget(self) -> None:
        """Learn no more from the stretches so far, in which the chains may still have been on their way."""
        self.visited = []
        self.gradients = []

    def consider(self, spread: Spread, origin: np.ndarray) -> None:
        """Take another ``spread`` of the coefficients, if the gradients so far are then nearer to a Gaussian's."""
        other = replace(self.coordinates, spread=spread, origin=origin)
        if self._typical and self._misfit(other) < self._misfit(self.coordinates):
            self.coordinates = other

    def _misfit(self, coordinates: Coordinates) -> float:
        """Fisher's divergence from the best Gaussian in these ``coordinates``: the mean of |gradient + z|²."""
        y, gradients = in_coordinates(coordinates, self._typical)
        return float(np.mean(_squared_kicks(rounded(self.frame, y, gradients), y, gradients)))

    def misfits(self) -> np.ndarray:
        """How far the posterior is from the frame's Gaussian along each axis (d,): the mean of (gradient + z)²."""
        if not self._typical:
            return np.zeros(self.frame.centre.size)
        return np.mean(_squared_kicks(self.frame, *in_coordinates(self.coordinates, self._typical)), axis=0)

    @property
    def _typical(self) -> list[Gradient]:
        return [gradient for gradient in self.gradients if gradient.typical]

    def learn(self) -> None:
        """Fit the skew and the frame to the past."""
        self.gradients = self.gradients[-MOST_GRADIENTS:]
        draws = np.vstack(self.visited)
        if len(draws) >= SKEW_DRAWS:
            self.coordinates = self.coordinates.with_skew_of(draws)
        if self._typical:
            self.frame = rounded(self.frame, *in_coordinates(self.coordinates, self._typical))

    def standardized(self, x: np.ndarray) -> np.ndarray:
        """z at x."""
        return self.frame.standardized(self.coordinates.inverse(x))

    def evaluate(self, z: np.ndarray) -> Point:
        """The density at z."""
        placed = self.coordinates.place(self.frame.place(z))
        logp, d_x = self.density(placed.x)
        d_z = self.coordinates.gradient(placed, d_x) @ self.frame.scale if np.isfinite(logp) else np.zeros(z.size)
        return Point(z.copy(), float(logp + placed.log_volume), d_z, placed.x, logp, d_x)
