"""The size of the errors, where it is not the stationary model's: through time, and away from the stations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.by_level import ByLevel
from bayes_stlcm.observation.spells import common_variance, doubt_of, folds_of

FEWEST_TIMES, FEWEST_SITES = 10, 3
MOST_TIMES = 20_000
PLACE_WAVES = 24


class Spell(NamedTuple):
    """A lognormal factor on n errors: its root mean square, and the sd of its logarithm; arrays (n,)."""

    factor: np.ndarray
    doubt: np.ndarray


def _time_axis(layout: Data) -> tuple[np.ndarray, np.ndarray]:
    """Regular times (T,) over the record, and the nearest one (n,) of each value."""
    step = max(layout.step, layout.span / MOST_TIMES)
    t = layout.t.min() + step * np.arange(round(np.ptp(layout.t) / step) + 1)
    return t, np.round((layout.t - t[0]) / step).astype(int)


def spell_variance(layout: Data, squares: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The relative variance (n,) at each value's time, as the ``usable`` ``squares`` of other stations show it."""
    t, column = _time_axis(layout)
    if t.size < FEWEST_TIMES or np.unique(layout.station[usable]).size < FEWEST_SITES:
        return np.ones(len(layout))
    fold = folds_of(layout)[layout.site]
    shape = t.size, len(layout.variables)
    variance = common_variance(squares[usable], column[usable], layout.variable[usable], fold[usable], shape)
    return variance[column, layout.variable, 1 + fold]


@dataclass(frozen=True, eq=False)
class Scale:
    """The factor by which the errors of each variable's predictions are wider than the stationary model says.

    Attributes
    ----------
    t : ndarray, shape (T,)
    log_sd : ndarray, shape (T, p, 1 + FOLDS)
        Its logarithm: from all the stations, then without each group of them.
    fold : ndarray of int, shape (sites,)
        Each station's group.
    doubt, memory : ndarray, shape (p,)
        The sd of that logarithm, and the time over which it forgets.
    elsewhere, elsewhere_doubt : ndarray, shape (p,)
        Where the variable is not measured: a further factor, and what takes the place of ``doubt``.
    by_level : ndarray, shape (p, 7), or None
        The fields of each variable's ``ByLevel``, if the errors there change with the level.
    """

    t: np.ndarray
    log_sd: np.ndarray
    fold: np.ndarray
    doubt: np.ndarray
    memory: np.ndarray
    elsewhere: np.ndarray
    elsewhere_doubt: np.ndarray
    by_level: np.ndarray | None = None

    @classmethod
    def learn(cls, layout: Data, contrasts: np.ndarray, usable: np.ndarray) -> "Scale | None":
        """In time alone, from the ``usable`` ones of the values' standardized residuals (n,); None if they are few."""
        p = len(layout.variables)
        t, column = _time_axis(layout)
        column, variable, site = column[usable], layout.variable[usable], layout.site[usable]
        if t.size < FEWEST_TIMES or np.unique(layout.station_of[site]).size < FEWEST_SITES:
            return None
        # A station that is always far off says nothing of the weather.
        squares = contrasts[usable] ** 2
        series = site * p + variable
        usual = np.bincount(variable, squares, p) / np.bincount(variable, minlength=p).clip(1)
        squares /= (np.bincount(series, squares)[series] + 10 * usual[variable]) / (np.bincount(series)[series] + 10)

        fold = folds_of(layout)
        variance = common_variance(squares, column, variable, fold[site], (t.size, p))
        left = squares / variance[column, variable, 1 + fold[site]]
        doubt = np.zeros(p)
        memory = np.full(p, t[1] - t[0])
        for a in np.flatnonzero(np.ptp(variance[..., 0], axis=0)):
            variance[:, a] *= left[variable == a].mean()
            doubt[a] = doubt_of(left[variable == a])
            memory[a] *= _steps_remembered(np.log(variance[:, a, 0]))
        return cls(t, (np.log(variance) / 2).astype(np.float32), fold, doubt, memory, np.ones(p), doubt.copy())

    @property
    def matters(self) -> bool:
        """Whether any error differs from the stationary model's."""
        at_new_places = self.elsewhere_doubt.any() or (self.elsewhere != 1).any() or self.by_level is not None
        return bool(self.log_sd.any() or at_new_places)

    def by_level_of(self, a: int) -> ByLevel:
        """Variable a's."""
        return ByLevel() if self.by_level is None else ByLevel(*self.by_level[a])

    def at(self, a: int, t: np.ndarray, new: np.ndarray | bool = False, without: np.ndarray | None = None) -> Spell:
        """Variable a's factor at the times ``t`` (n,), at places that are ``new`` to it or not.

        Beyond the record, it goes to that of the whole record. ``without`` (n,) names a site that must not count.
        """
        inside = np.clip(t, self.t[0], self.t[-1])
        column = np.round((inside - self.t[0]) / (self.t[1] - self.t[0])).astype(int)
        last = self.log_sd[column, a, 0 if without is None else 1 + self.fold[without]]
        path = self.log_sd[:, a, 0].astype(float)
        kept = np.exp(-np.abs(t - inside) / self.memory[a])
        forgotten = path.var() * (1 - kept**2)
        factor = np.exp(path.mean() + kept * (last - path.mean()) + forgotten)
        doubt = np.where(new, self.elsewhere_doubt[a], self.doubt[a])
        return Spell(factor * np.where(new, self.elsewhere[a], 1), np.sqrt(doubt**2 + forgotten))

    def place_share(self, a: int) -> float:
        """The share of the log factor's variance at a new place that stays with the place."""
        if self.elsewhere_doubt[a] <= self.doubt[a]:
            return 0.0
        return float(1 - (self.doubt[a] / self.elsewhere_doubt[a]) ** 2)


def _steps_remembered(path: np.ndarray) -> int:
    """The lag at which the autocorrelation of ``path`` has fallen to 1 / e; at least 1."""
    lagged = np.fft.irfft(np.abs(np.fft.rfft(path - path.mean(), 2 * path.size)) ** 2)
    return max(int(np.argmax(lagged < lagged[0] / np.e)), 1)


def deviates_in_time(times: np.ndarray, memory: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normals at ascending ``times`` (T,), with the correlation exp(−lag / memory)."""
    path = rng.standard_normal(times.size)
    for i, kept in enumerate(np.exp(-np.diff(times) / memory).tolist(), 1):
        path[i] = kept * path[i - 1] + (1 - kept * kept) ** 0.5 * path[i]
    return path


def deviates_in_space(xy: np.ndarray, reach: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normals at the places ``xy`` (s, 2), smooth over about ``reach``: a sum of random waves."""
    phase = xy[:, :2] @ rng.standard_normal((2, PLACE_WAVES)) / reach
    cosines, sines = rng.standard_normal((2, PLACE_WAVES))
    return (np.cos(phase) @ cosines + np.sin(phase) @ sines) / np.sqrt(PLACE_WAVES)
