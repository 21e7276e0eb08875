"""A variable's bounds, its rounding and a first warp, from its values alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.warps import BoxCox

PILE, PILE_SHARE = 1.5, 0.005  # a pile holds so many times the next value's count, and this share of all
COARSE = 0.02  # the share of the commonest value, beyond which rounding matters
POWERS, SHIFTS = np.arange(0, 2.6, 0.125), (0.03, 0.1, 0.3, 1.0)  # the shifts are shares of the median's height
EVIDENCE, MANY_LIMITS, SAMPLE = 8.0, 0.05, 8000
SPELL, SPELL_PRIOR = 30, 6  # values that share a scale in time, and how many more the whole record counts as
# Nats a value, or intervals 3 % narrower. A warp also bends effects that add up, such as height's, at about that cost.
WORTH = 0.03
CONVEX_END = 0.8  # of the median's height. A curve that ends there is tame up to a power of 6
AMOUNT = 1.3  # the least ratio of the quartiles of a variable whose zero matters


def _pile(values: np.ndarray) -> bool:
    """Whether the least of the ``values`` is much commoner than the next."""
    counts = np.unique(values, return_counts=True)[1]
    return counts.size > 2 and counts[0] >= max(3, PILE_SHARE * values.size, PILE * counts[1:3].max())


def bounds_of(values: np.ndarray, limits: np.ndarray, unit: str, skewed: bool) -> tuple[float, float]:
    """The bounds of a variable with these ``values``, and non-detects below the ``limits``.

    It is bounded at 0 if it is never negative and comes near, is ``skewed`` or has non-detects. A pile of values on the
    least value, or on a round greatest one, is a bound too.
    """
    least, most, lower = float(values.min()), float(values.max()), -np.inf
    near = least < np.median(values) / 3 or skewed or limits.size
    if min(least, limits.min(initial=0)) >= 0 and near and not any(sign in unit for sign in ("°", "deg")):
        lower = 0.0
    if _pile(values) and not np.any(limits <= least):
        lower = least
    return lower, most if _pile(-values) and float(f"{most:.2g}") == most else np.inf


def resolution_of(values: np.ndarray) -> float:
    """The step that the ``values`` are rounded to, if that is so coarse that many share one value; else 0."""
    levels, counts = np.unique(values, return_counts=True)
    if levels.size < 4 or counts[1:-1].max() < max(COARSE * values.size, 10):
        return 0.0
    step = float(f"{np.median(np.diff(levels)[np.argsort(-counts[1:])[:10]]):.6g}")
    return step if np.mean(np.abs(values / step - np.round(values / step)) < 1e-3) > 0.99 else 0.0


def _points(data: Data) -> np.ndarray:
    """The values' places and times (n, ·), scaled so that one step in time is farther than any station."""
    return np.column_stack([data.evened()[data.site] / data.extent, data.t / data.step * 2])


def _neighbours(data: Data) -> np.ndarray:
    """For each value of one variable, others (n, 8) near it: before and after, and around at its time and those two."""
    n, order = len(data), np.lexsort((data.t, data.site))
    points = _points(data)
    around = KDTree(points).query(points, 5)[1][:, 1:].clip(max=n - 1)
    before, after = around[:, 0].copy(), around[:, 1].copy()
    joined = np.diff(data.site[order]) == 0
    before[order[1:][joined]], after[order[:-1][joined]] = order[:-1][joined], order[1:][joined]
    found = np.column_stack([before, after, around, around[before, 0], around[after, 0]])
    return np.where(found == np.arange(n)[:, None], around[:, :1], found)


def _other_stations(data: Data, rows: np.ndarray) -> np.ndarray:
    """For the values ``rows`` (r,), the nearest (r, 6) at other stations, at their own time if there are any."""
    points = _points(data)
    near = KDTree(points).query(points[rows], min(24 * np.bincount(data.station_of).max(), len(data)))[1]
    same = data.station[near] == data.station[rows, None]
    order = np.argsort(same, axis=1, kind="stable")[:, :6]
    near, same = np.take_along_axis(near, order, 1), np.take_along_axis(same, order, 1)
    return np.where(same, near[:, :1], near)


class _Trial:
    """Some values of one variable, each told from its neighbours and the ``covariates`` by least squares."""

    def __init__(self, data: Data, rows: np.ndarray, covariates: Sequence[str]) -> None:
        self._data, self._rows = data, rows
        columns = np.array([data.covariates[name] for name in covariates]).reshape(-1, len(data)).T
        columns = np.nan_to_num(columns)
        columns = columns[:, np.ptp(columns, axis=0) > 0]
        self._known = (columns - columns.mean(axis=0)) / columns.std(axis=0)
        self._near = _neighbours(data)[rows]
        self._elsewhere = _other_stations(data, rows)
        self._half = 2 * data.site + np.argsort(np.lexsort((data.t, data.site))) % 2
        earlier = np.searchsorted(np.sort(data.t[rows]), data.t[rows])
        self._spell = earlier // SPELL

    def _errors(self, z: np.ndarray, near: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Their sizes (r,). Values that their neighbours give away exactly have an error of rounding."""
        rows, known = self._rows, self._known
        design = np.column_stack([np.ones(rows.size), z[near], known[rows], known[near].mean(axis=1), *others])
        errors = z[rows] - design @ np.linalg.lstsq(design.T @ design, design.T @ z[rows])[0]
        return np.abs(errors) + np.finfo(float).eps * z.std()

    def _in_gaps(self, warp: BoxCox) -> np.ndarray:
        """The errors' sizes (r,) on the scale of ``warp``, where the station's other values are known."""
        z = warp.forward(self._data.values)
        halves = 2 * len(self._data.xy)
        # A station's level is from the other half of its values. That of all others would give the value away if the
        # station is alone, or if all have the same mean.
        totals = np.bincount(self._half, z - warp.centre, halves)
        counts = np.bincount(self._half, minlength=halves)
        levels = totals / np.maximum(counts, 1)
        other_half = self._half[self._rows] ^ 1
        return self._errors(z, self._near, levels[other_half])

    def _at_new_stations(self, warp: BoxCox) -> np.ndarray:
        """The same where they are not. A lone station has only its gaps."""
        if (self._data.station[self._elsewhere] == self._data.station[self._rows, None]).any():
            return self._in_gaps(warp)
        return self._errors(warp.forward(self._data.values), self._elsewhere)

    def _jacobian(self, warp: BoxCox) -> float:
        return float(warp.log_slope(self._data.values[self._rows]).sum())

    def merit(self, warp: BoxCox) -> float:
        """The log density of the values in gaps, with Gaussian errors."""
        return self._jacobian(warp) - self._rows.size / 2 * np.log(np.mean(self._in_gaps(warp) ** 2))

    def _wary_merits(self, warp: BoxCox) -> np.ndarray:
        """The log density (2,) under a steady scale, and under that of the other errors of each one's spell.

        It is the mean of those in gaps and at new stations. The errors have Laplace's distribution, so that a few wild
        ones on one side do not pass for a skew.
        """
        spell = self._spell
        merits = np.full(2, self._jacobian(warp))
        for sizes in (self._in_gaps(warp), self._at_new_stations(warp)):
            steady = np.full(sizes.size, sizes.mean())
            others = np.bincount(spell, sizes)[spell] - sizes
            changing = (others + SPELL_PRIOR * steady) / (np.bincount(spell)[spell] - 1 + SPELL_PRIOR)
            merits -= [np.sum(np.log(scale) + sizes / scale) / 2 for scale in (steady, changing)]
        return merits

    def earns_its_place(self, warp: BoxCox) -> bool:
        """Whether ``warp``, at its best power, does more than heavy tails and a scale that changes in time would.

        Errors that are larger in winter look like a skew of the temperature. So a warp must add enough to that
        scale to pay for bending the effects; unless it is of a skewed amount, whose effects multiply anyway.
        """
        merits = {power: self._wary_merits(warp.at(power)).max() for power in POWERS[::2].tolist()}
        least, lower, upper = np.quantile(self._data.values, [0, 0.25, 0.75])
        amount = warp.power < 1 and least >= 0 and upper > AMOUNT * lower
        cost = min(WORTH * self._rows.size, EVIDENCE) if amount else WORTH * self._rows.size
        return bool(max(merits.values()) - merits[1.0] > max(cost, EVIDENCE / 2))


def first_warp(data: Data, exact: np.ndarray, covariates: Sequence[str] = ()) -> BoxCox | None:
    """The warp under which each value of one variable is best told from its neighbours; None if there is no need.

    The values that are not ``exact`` are the ends of intervals. They serve as neighbours only.
    """
    y, many = data.values, exact.mean() < 1 - MANY_LIMITS
    if np.unique(y[exact]).size < 8 or exact.sum() < 20:
        return None
    trial = _Trial(data, np.flatnonzero(exact)[:: 1 + exact.sum() // SAMPLE], covariates)
    least, centre = float(y.min()), float(np.median(y[exact]))
    gap = float(y[y > least].min() - least)
    base = 0.0 if least > 0 else gap - least
    shifts = [base] if many else [base, *(share * (centre + base) + base for share in SHIFTS)]

    best, most, plain = None, -np.inf, trial.merit(BoxCox(1.0, base, centre, least, float(y.max())))
    for shift in shifts:
        # Below the least value the curve goes on for a while, as non-detects lie there.
        family = BoxCox(
            1.0,
            float(f"{shift:.3g}") if least > 0 else shift,
            centre,
            max(least - 0.9 * (least + shift), min(least, 0)),
            float(y.max()),
        )
        # Above a power of 1 the inverse grows ever steeper downwards, so such a curve goes straight early on.
        convex = replace(family, bottom=max(least, CONVEX_END * (centre + family.shift) - family.shift))
        warps = [(family if power <= 1 else convex).at(power) for power in POWERS.tolist()]
        merits = [trial.merit(warp) for warp in warps]
        if max(merits) > most + EVIDENCE / 2:
            best, most = warps[int(np.argmax(merits))], max(merits)
    if best is None or many:
        return best
    return best if most - plain > EVIDENCE and trial.earns_its_place(best) else None
