"""The inputs and the result of cokriging."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.observation.nugget import without_white
from bayes_stlcm.observation.support import Support

STRATUM = 4  # draws that each member of a stratified sample is chosen among


def evenly(count: int, size: int) -> np.ndarray:
    """``count`` indices below ``size``, from the middles of equal parts."""
    return ((np.arange(count) + 0.5) * size / count).astype(int)


def sites_of(data: Data) -> Sites:
    """The places, times and variables of the observations."""
    return Sites(data.places[data.site], data.t, data.variable)


def with_basics(model: LCM, indices: Sequence[int]) -> LCM:
    """The covariance of some basics' part of the field."""
    matrices = [model.coregionalization[j] for j in indices]
    return replace(model, basics=[model.basics[j] for j in indices], coregionalization=matrices)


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
    averaged : bool
        Whether many values are cokriged under the posterior's mean covariance, and not under the centre.
    """

    centre: LCM
    coefficients: np.ndarray | None
    draw: Callable[[int], LCM] | None = None
    powers: np.ndarray | None = None
    averaged: bool = True

    @property
    def size(self) -> int:
        """The number of draws."""
        return 1 if self.coefficients is None else len(self.coefficients)

    def indices(self, count: int) -> np.ndarray:
        """``count`` draws, evenly spread."""
        return evenly(count, self.size)

    def drawn_powers(self, count: int) -> list[np.ndarray | None]:
        """The powers (p,) of ``count`` draws."""
        return [None if self.powers is None else self.powers[i] for i in self.indices(count)]

    @property
    def central(self) -> "Member":
        """The centre, with the mean of the coefficients and the study's own warps."""
        return Member(self.centre, None if self.coefficients is None else self.coefficients.mean(axis=0))

    def member(self, i: int) -> "Member":
        """Draw ``i``; the fixed model, if there are no draws."""
        if self.draw is None or self.coefficients is None:
            return self.central
        return Member(self.draw(i), self.coefficients[i], None if self.powers is None else self.powers[i])

    def members(self, count: int) -> list["Member"]:
        """``count`` draws, or the one fixed model."""
        return [self.member(i) for i in self.indices(count if self.draw else 1)]

    def matched(self, count: int) -> list["Member"]:
        """``members``, with each coefficient moved and stretched to have the mean and the sd of all the draws."""
        if self.draw is None or self.coefficients is None:
            return [self.central]
        draws = self.coefficients
        chosen = draws[self.indices(count)]
        varies = np.ptp(chosen, axis=0) > 0
        stretch = np.divide(draws.std(axis=0), chosen.std(axis=0), out=np.ones(varies.shape), where=varies)
        return replace(self, coefficients=draws.mean(axis=0) + stretch * (draws - chosen.mean(axis=0))).members(count)

    def stratified(self, count: int, feature: Callable[[LCM], float]) -> list["Member"]:
        """``count`` members, one from each of so many strata of a ``feature``, to lessen their Monte Carlo error.

        Their coefficients and powers, in which a cokriging mean is linear, are moved to have the mean of all the draws.
        """
        if self.draw is None:
            return [self.central]
        candidates = self.indices(min(self.size, STRATUM * count))
        ranked = candidates[np.argsort([feature(self.draw(i)) for i in candidates], kind="stable")]
        chosen = np.sort(ranked[evenly(count, ranked.size)])
        coefficients, powers = (
            None if draws is None else draws + draws.mean(axis=0) - draws[chosen].mean(axis=0)
            for draws in (self.coefficients, self.powers)
        )
        moved = replace(self, coefficients=coefficients, powers=powers)
        return [moved.member(i) for i in chosen]


class Member(NamedTuple):
    """A model with the trend's coefficients (J, p) and the warps' parameters (p,).

    Coefficients of None are estimated from the data, and powers of None are the study's own.
    """

    model: LCM
    coefficients: np.ndarray | None
    powers: np.ndarray | None = None

    def detrended(self, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """The values less the trend (n,), and its coefficients (J, p): the member's, or else a first guess."""
        trend = conditions.least_squares if self.coefficients is None else self.coefficients
        return conditions.values(self.powers) - conditions.mean(trend), trend


class Field(NamedTuple):
    """A ``model`` for lags within ``reach``, behind the values of ``layout`` with their further ``noise`` (n,)."""

    model: LCM
    layout: Data
    support: Support
    reach: Reach
    noise: np.ndarray


class Tile(NamedTuple):
    """Says that the targets are part ``number``, of about ``size`` targets, of a map within ``reach``."""

    number: int
    size: int
    reach: Reach


@dataclass(frozen=True)
class Targets:
    """n places ``xy`` (n, 2 + k) and times ``t`` (n,), with their regressors (n, J); all variables are predicted.

    Without ``noise`` they are of the field itself. With ``basics``, they are of the part that belongs to the basics
    with these indices, and their regressors are 0. With ``means``, a variable that is measured as a mean over time is
    predicted as one. ``columns`` (n,) are what the measurements need, such as exposures, and ``stations`` (n,) the
    names that tell instruments at one place apart; solvers read neither.
    """

    xy: np.ndarray
    t: np.ndarray
    design: np.ndarray
    noise: bool = True
    means: bool = False
    tile: Tile | None = None
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    stations: np.ndarray | None = None
    basics: tuple[int, ...] | None = None

    def chosen(self, model: LCM) -> LCM:
        """Those basics of ``model`` that the targets are of."""
        return model if self.basics is None else with_basics(model, self.basics)

    def part(self, model: LCM) -> LCM:
        """The covariance of what is predicted: with itself, and with values whose covariance is ``model``."""
        return self.chosen(model) if self.noise else without_white(self.chosen(model))

    @property
    def size(self) -> int:
        """The number of targets that batches are sized for, which is the same for all tiles."""
        return self.tile.size if self.tile else self.t.size

    def take(self, index: np.ndarray) -> "Targets":
        """A selection of the targets."""
        columns = {name: column[index] for name, column in self.columns.items()}
        stations = None if self.stations is None else self.stations[index]
        design = self.design[index]
        return replace(self, xy=self.xy[index], t=self.t[index], design=design, columns=columns, stations=stations)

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


class Kriged(NamedTuple):
    """The cokriging ``means`` (r, p, n) of r sets of residuals, and the ``variance`` (p, n) that they share."""

    means: np.ndarray
    variance: np.ndarray


class Unconditional(NamedTuple):
    """One draw of a field with a mean of 0: ``at_targets`` (p, n), and ``at_values`` (n,) with their noise."""

    at_targets: np.ndarray
    at_values: np.ndarray


def powers_of(members: list[Member]) -> np.ndarray | None:
    """The members' powers in one array (R, p)."""
    found = [member.powers for member in members if member.powers is not None]
    return np.stack(found) if found else None


def by_variable(design: np.ndarray, variable: np.ndarray, p: int) -> np.ndarray:
    """Regressors (n, J) as (J · p, n), each zero outside its own variable's values."""
    return (design.T[:, None, :] * (variable == np.arange(p)[:, None])).reshape(-1, variable.size)


def gls_covariance(information: np.ndarray) -> np.ndarray:
    """The inverse of Xᵀ K⁻¹ X, whatever the regressors' units; zero for those that the data do not show."""
    scale = 1 / np.sqrt(np.where(np.diag(information) > 0, np.diag(information), np.inf))
    return np.linalg.pinv(information * scale * scale[:, None], rtol=1e-11, hermitian=True) * scale * scale[:, None]
