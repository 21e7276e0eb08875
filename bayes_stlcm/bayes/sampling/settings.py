"""What the user says of the sampling."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from bayes_stlcm.errors import InputError

FEWEST_DRAWS = 10


@dataclass(frozen=True)
class Settings:
    """How to sample; see ``bayes_stlcm.sample``. What is None is left to the sampler and its budget."""

    sampler: str = "auto"
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    target_accept: float = 0.85
    cores: int | None = None
    quick: bool = False

    def __post_init__(self) -> None:
        if self.sampler not in ("auto", "nuts", "laplace"):
            raise InputError(f"Unknown sampler {self.sampler!r}. Use auto, nuts or laplace.")
        if self.quick and self.sampler != "auto":
            raise InputError(f"quick=True has a sampler of its own. Leave it out, or sampler={self.sampler!r}.")
        for name, least in (("draws", FEWEST_DRAWS), ("tune", FEWEST_DRAWS), ("chains", 1), ("cores", 1)):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, int | np.integer) or value < least):
                raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept is {self.target_accept}. Give a number between 0 and 1.")


def seeds_from(*entropy: int) -> Iterator[int]:
    """Endless independent seeds."""
    for i in count():
        yield int(np.random.SeedSequence(entropy, spawn_key=[i]).generate_state(1)[0])
