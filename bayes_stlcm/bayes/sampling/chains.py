"""Markov chains that go on in stretches, each with what the earlier ones have taught."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.bayes.search.mode import LogDensity
from bayes_stlcm.errors import InputError


@dataclass(frozen=True)
class Settings:
    """How to sample; see ``bayes_stlcm.fit``."""

    sampler: str = "auto"
    draws: int | None = None
    tune: int = 160
    chains: int = 2
    target_accept: float = 0.85
    cores: int | None = None
    quick: bool = False

    def __post_init__(self) -> None:
        if self.sampler not in ("auto", "nuts", "laplace"):
            raise InputError(f"Unknown sampler {self.sampler!r}. Use auto, nuts or laplace.")
        if self.quick and self.sampler != "auto":
            raise InputError(f"quick=True has a sampler of its own. Leave it out, or sampler={self.sampler!r}.")
        if (
            min(self.draws or 10, self.tune) < 10
            or self.draws == 0
            or self.chains < 1
            or not 0 < self.target_accept < 1
        ):
            raise InputError("Give at least 10 draws and tuning steps, one chain, and a target_accept between 0 and 1.")


class Stretch(NamedTuple):
    """Draws (chains, draws, d), and ArviZ's sample statistics (chains, draws)."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]

    @classmethod
    def joined(cls, parts: "list[Stretch]", axis: int) -> "Stretch":
        """Further chains (``axis`` 0), or further draws (1)."""
        names = parts[0].statistics
        statistics = {name: np.concatenate([part.statistics[name] for part in parts], axis) for name in names}
        return cls(np.concatenate([part.draws for part in parts], axis), statistics)


@dataclass
class Chains(ABC):
    """Chains on a ``density`` that is roughly a standard Gaussian. They go on from the last points ``visited``.

    ``visited`` has the shape (chains, 1 + draws so far, d), and ``work`` is that of one gradient.
    """

    density: LogDensity
    visited: np.ndarray
    work: float
    settings: Settings
    seeds: Iterator[int]
    progress: Progress

    name: ClassVar[str]
    further: ClassVar[int]  # the draws of each stretch that follows the first
    reliable = True  # False where another sampler is likely to do better

    @abstractmethod
    def warm_up(self, words: str, until: float) -> Stretch:
        """Find the posterior's bulk and shape. The arguments are those of ``Progress.stage``."""

    @abstractmethod
    def run(self, draws: int, words: str, until: float) -> Stretch:
        """So many further ``draws`` of each chain."""
