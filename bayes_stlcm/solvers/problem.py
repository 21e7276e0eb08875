"""The inputs and the result of cokriging."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data

ENOUGH = 20  # models, over which the cokriging variances vary little


def sites_of(data: Data) -> Sites:
    """The places, times and variables of the observations."""
    return Sites(data.places[data.site], data.t, data.variable)


@dataclass(frozen=True)
class Ensemble:
    """One fixed model, or a posterior.

    Attributes
    ----------
    centre : LCM
    coefficients : ndarray, shape (draws, J, p), or None
        None stands for an unknown mean: ordinary or universal cokriging.
    draw : callable or None
        The model of each draw, if it varies.
    powers : ndarray, shape (draws, p), or None
        The warps' learned parameters.
    sparing : bool
        Whether to stop at some dozen models unless more are cheap. The first release's fits do not.
    """

    centre: LCM
    coefficients: np.ndarray | None
    draw: Callable[[int], LCM] | None = None
    powers: np.ndarray | None = None
    sparing: bool = False

    @property
    def size(self) -> int:
        """The number of draws."""
        return 1 if self.coefficients is None else len(self.coefficients)

    def indices(self, count: int) -> np.ndarray:
        """``count`` draws, evenly spread."""
        return ((np.arange(count) + 0.5) * self.size / count).astype(int)

    @property
    def central(self) -> "Member":
        """The centre, with the mean of the coefficients and of the powers."""
        coefficients = None if self.coefficients is None else self.coefficients.mean(axis=0, keepdims=True)
        powers = None if self.powers is None else self.powers.mean(axis=0, keepdims=True)
        return Member(self.centre, coefficients, powers)

    def _member(self, model: LCM, draws: np.ndarray) -> "Member":
        return Member(model, *(None if part is None else part[draws] for part in (self.coefficients, self.powers)))

    def members(self, count: int) -> list["Member"]:
        """``count`` models, each with its own coefficients."""
        if self.draw is None:
            return [Member(self.centre, self.coefficients)]
        return [self._member(self.draw(i), np.array([i])) for i in self.indices(count)]

    def affordable(self, count: float, most: int) -> tuple[list["Member"], str]:
        """At most ``count`` models, and words for them. Each takes several of ``most`` draws' coefficients.

        Under four models would be noisier than the centre alone.
        """
        if self.draw is None:
            return self.members(1), "the fixed model"
        chosen = self.indices(min(most, self.size))
        count = int(min(count, chosen.size, max(ENOUGH, count / 12) if self.sparing else count))
        if count < min(4, chosen.size):
            return [self._member(self.centre, chosen)], "the posterior's central covariance"
        groups = chosen[: chosen.size // count * count].reshape(count, -1)
        return [self._member(self.draw(group[0]), group) for group in groups], f"{count} posterior draws"


class Member(NamedTuple):
    """A model with r values of the trend's coefficients (r, J, p) and of the warps' parameters (r, p).

    Coefficients of None are estimated from the data, and powers of None are the study's own.
    """

    model: LCM
    coefficients: np.ndarray | None
    powers: np.ndarray | None = None


class Tile(NamedTuple):
    """Says that the targets are part ``number``, of about ``size`` targets, of a map within ``reach``."""

    number: int
    size: int
    reach: Reach


@dataclass(frozen=True)
class Targets:
    """n places ``xy`` (n, 2 + k) and times ``t`` (n,), with their regressors (n, J); all variables are predicted.

    Without ``noise`` they are of the field itself. With ``means``, a variable that is measured as a mean over time is
    predicted as one. ``columns`` (n,) are what the measurements need, such as exposures; solvers do not read them.
    """

    xy: np.ndarray
    t: np.ndarray
    design: np.ndarray
    noise: bool = True
    means: bool = False
    tile: Tile | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of targets that choices rest on, which is the same for all tiles."""
        return self.tile.size if self.tile else self.t.size

    def take(self, index: np.ndarray) -> "Targets":
        """A selection of the targets."""
        columns = {name: column[index] for name, column in self.columns.items()}
        return replace(self, xy=self.xy[index], t=self.t[index], design=self.design[index], columns=columns)

    def runs(self, size: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of ``size`` of the ``places``, and the targets that lie at them."""
        for start in range(0, len(self.places[0]), size):
            stop = min(start + size, len(self.places[0]))
            yield slice(start, stop), self.by_place[self.place_starts[start] : self.place_starts[stop]]

    @cached_property
    def place_starts(self) -> np.ndarray:
        """Where each place's targets begin in ``by_place``, and where the last end."""
        return np.concatenate([[0], np.cumsum(np.bincount(self.places[1]))])

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct places, and each target's index into them."""
        _, first, index = np.unique(self.xy[:, 1] + 1j * self.xy[:, 0], return_index=True, return_inverse=True)
        for attribute in self.xy.T[2:]:
            _, first, index = np.unique(index + 1j * attribute, return_index=True, return_inverse=True)
        return self.xy[first], index

    @cached_property
    def by_place(self) -> np.ndarray:
        """The targets' indices, ordered by place."""
        return np.argsort(self.places[1], kind="stable")

    @cached_property
    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times, ascending, and each target's index into them."""
        return np.unique(self.t, return_inverse=True)

    def sites(self, p: int) -> Sites:
        """The p · n values, variable by variable."""
        return Sites(np.tile(self.xy, (p, 1)), np.tile(self.t, p), np.repeat(np.arange(p), self.t.size))


class Components(NamedTuple):
    """Gaussian predictions on the working scale, under R draws of the parameters.

    Attributes
    ----------
    mean : ndarray, shape (R, ...)
    variance : ndarray, shape (S, ...)
        Each serves R / S successive means.
    powers : ndarray, shape (R, p), or None
        The parameters of the warps that each is under.
    method : str
        How it was computed, with any approximation.
    """

    mean: np.ndarray
    variance: np.ndarray
    powers: np.ndarray | None
    method: str


def powers_of(members: list[Member]) -> np.ndarray | None:
    """The members' powers in one array (R, p)."""
    found = [member.powers for member in members if member.powers is not None]
    return np.vstack(found) if found else None


def by_variable(design: np.ndarray, variable: np.ndarray, p: int) -> np.ndarray:
    """Regressors (n, J) as (J · p, n), each zero outside its own variable's values."""
    return (design.T[:, None, :] * (variable == np.arange(p)[:, None])).reshape(-1, variable.size)


def gls_covariance(information: np.ndarray) -> np.ndarray:
    """The inverse of Xᵀ K⁻¹ X, whatever the regressors' units; zero for those that the data do not show."""
    scale = 1 / np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
    return np.linalg.pinv(information * scale * scale[:, None], rtol=1e-11, hermitian=True) * scale * scale[:, None]
