"""Sums over the pairs of each lag class: by matrix products on a lattice, by sorting elsewhere.

Both return an array (6 or 7, time classes, classes of places): the count and the products of double increments;
the count of pairs; and the sums of their products of increments, time lags, distances and any lags in depth.
"""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.classical.lags import LagClasses
from bayes_stlcm.data.observations import stations_of

GOLDEN = (np.sqrt(5) - 1) / 2


class Records(NamedTuple):
    """Two variables' values at n places and times.

    For a pseudo-cross variogram each record has one of the two, and NaN for the other.
    """

    site: np.ndarray
    t: np.ndarray
    first: np.ndarray
    second: np.ndarray
    pseudo: bool


def empty_sums(xy: np.ndarray, classes: LagClasses) -> np.ndarray:
    """The sums over no pairs, for sites ``xy`` with or without depth."""
    return np.zeros((4 + xy.shape[1], classes.time_lags.size, classes.size))


def lattice_steps(classes: LagClasses, step: float, length: int) -> list[range]:
    """The whole numbers of steps, below ``length``, in each time class."""
    low, high = (np.minimum(np.floor(bound / step) + 1, length).astype(int) for bound in (classes.low, classes.high))
    return [range(max(first, 0), last) for first, last in zip(low, high, strict=True)]


def lattice_sums(records: Records, xy: np.ndarray, step: float, classes: LagClasses, double: bool) -> np.ndarray:
    """Exact sums for records at whole multiples of ``step``."""
    used, row = np.unique(records.site, return_inverse=True)
    column = np.round((records.t - records.t.min()) / step).astype(int)
    length, size = column.max() + 1, classes.size
    a, b, has_a, has_b = np.zeros((4, used.size, length))
    for values, table, mask in ((records.first, a, has_a), (records.second, b, has_b)):
        own = np.isfinite(values)
        table[row[own], column[own]], mask[row[own], column[own]] = values[own], 1
    label, lengths = classes.place_class(*((x[:, None] - x).ravel() for x in xy[used].T))
    aa, bb, ab = a * a, b * b, a * b

    def lagged(x: np.ndarray, y: np.ndarray, u: int) -> np.ndarray:
        return x[:, : length - u] @ y[:, u:].T

    def pseudo_sums(u: int) -> tuple[np.ndarray, np.ndarray]:
        count = lagged(has_a, has_b, u) + lagged(has_b, has_a, u)
        squares = lagged(aa, has_b, u) + lagged(has_b, aa, u) + lagged(has_a, bb, u) + lagged(bb, has_a, u)
        return count, squares - 2 * (lagged(a, b, u) + lagged(b, a, u))

    def cross_sums(u: int) -> tuple[np.ndarray, np.ndarray]:
        count = lagged(has_a, has_a, u)
        mixed = 2 * lagged(a, a, u) if records.first is records.second else lagged(a, b, u) + lagged(b, a, u)
        products = lagged(ab, has_a, u) + lagged(has_a, ab, u) - mixed
        if u == 0:  # a record makes no pair with itself
            np.fill_diagonal(count, 0)
            np.fill_diagonal(products, 0)
        return count, products

    def double_sums(u: int) -> tuple[np.ndarray, np.ndarray]:
        """The spatial pairs of the changes over u steps."""
        has = has_a[:, u:] * has_a[:, :-u]
        da, db = ((x[:, u:] - x[:, :-u]) * has for x in (a, b))
        half = (da * db) @ has.T - da @ db.T
        return has @ has.T / 2 * (label > 0).reshape(half.shape), half

    out = empty_sums(xy, classes)
    for k, steps in enumerate(lattice_steps(classes, step, length)):
        for u in steps:
            count, products = (x.ravel() for x in (pseudo_sums if records.pseudo else cross_sums)(u))
            once = 1 if u else 0.5  # at equal times the matrices hold each pair twice
            for i, weights in enumerate((count, products, count * (u * step), *(count * x for x in lengths)), 2):
                out[i, k] += once * np.bincount(label, weights, size + 1)[:size]
            if double and u and not records.pseudo:
                for i, weights in enumerate(double_sums(u)):
                    out[i, k] += np.bincount(label, weights.ravel(), size + 1)[:size]
    return out


def scattered_sums(records: Records, xy: np.ndarray, classes: LagClasses, budget: int) -> tuple[np.ndarray, bool]:
    """Sums for any records, and whether pairs were thinned to ``budget`` per time class and band of distance."""
    place, size, layers = xy[records.site], classes.size, classes.depth_edges.size
    plane = place[:, :2]
    groups, starts = [stations_of(xy)[records.site]], [0, layers]
    if records.t.size**2 / 2 > budget:
        # Even thinning would leave few close pairs, so these are sought within small cells.
        for cell in np.ptp(plane, axis=0).max() / np.array([64.0, 8.0]):
            stop = layers * int(np.searchsorted(classes.edges, cell / 2, side="right"))
            if stop > starts[-1] and time_windows(records.t, 0 * records.site, classes)[2].sum(axis=1).max() > budget:
                groups.append(((plane - plane.min(axis=0)) // cell).astype(int) @ [1, 100])
                starts.append(stop)
    groups.append(0 * records.site)
    out, thinned = empty_sums(xy, classes), len(groups) > 2
    for group, start, stop in zip(groups, starts, [*starts[1:], size], strict=True):
        order, firsts, counts = time_windows(records.t, group, classes)
        *axes, t, a, b = (v[order] for v in (*place.T, records.t, records.first, records.second))
        for k in range(classes.time_lags.size):
            thinned |= bool(counts[k].sum() > budget)
            i, j = window_pairs(firsts[k], counts[k], budget)
            label, lengths = classes.place_class(*(x[j] - x[i] for x in axes))
            keep = (label >= start) & (label < stop)
            if k == 0 and layers > 1:
                vertical = (label > 0) & (label < layers)
                keep &= ~vertical | (t[j] - t[i] <= classes.profile_time)
            if records.pseudo:
                keep &= np.isnan(a[i]) != np.isnan(a[j])
            i, j, label = i[keep], j[keep], label[keep]
            if records.pseudo:
                products = (np.fmax(a[i], b[i]) - np.fmax(a[j], b[j])) ** 2
            else:
                products = (a[i] - a[j]) * (b[i] - b[j])
            for n, weights in enumerate((None, products, t[j] - t[i], *(x[keep] for x in lengths)), 2):
                out[n, k] += np.bincount(label, weights, size)
    return out, thinned


def time_windows(t: np.ndarray, group: np.ndarray, classes: LagClasses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order by group and time; per time class and record, its first later partner and their count."""
    order = np.lexsort((t, group))
    times, rank = np.unique(t[order], return_inverse=True)
    base = group[order].astype(np.int64) * (times.size + 1)

    def after(bounds: np.ndarray) -> np.ndarray:
        ends = np.searchsorted(times, times + bounds[:, None], side="right")[:, rank]
        return np.maximum(np.searchsorted(base + rank, base + ends), np.arange(1, t.size + 1))

    first = after(classes.low)
    return order, first, after(classes.high) - first


def window_pairs(first: np.ndarray, count: np.ndarray, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs, or one from each of ``budget`` equal runs, at offsets that cannot lock onto a period."""
    ends = np.cumsum(count)
    pick = np.arange(min(ends[-1], budget))
    if ends[-1] > budget:
        bounds = (np.arange(budget + 1) * (ends[-1] / budget)).astype(np.int64)
        pick = bounds[:-1] + (pick * GOLDEN % 1 * np.diff(bounds)).astype(np.int64)
    i = np.searchsorted(ends, pick, side="right")
    return i, first[i] + pick - (ends - count)[i]
