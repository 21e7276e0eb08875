"""Coordinates in which a posterior is nearly a standard Gaussian.

The data pin down sums of terms much better than their parts: the basics' lasting patterns, or a common signal beside a
term with a long range. In the terms' logarithms such a sum is an L-shaped ridge, with a wall at one end and the prior's
tail at the other. Chains crawl along it, and a Gaussian misses it. So the ridge of each weakly known parameter is
traced from the mode, and becomes an axis.
"""

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.bayes.priors.defaults import CONTRASTS
from bayes_stlcm.bayes.search.mode import LogDensity, Mode, climb
from bayes_stlcm.parallel import in_threads

WEAK = 0.2  # the sd of a logarithm or a logit, beyond which its effects bend
FARTHEST, MOST_STEPS, CLIMB = 3.6, 7, 10  # how far a ridge is traced, in sds and in steps; gradients for each step
KNOTS, TRIALS = np.linspace(-3.6, 3.6, 9), 40
# From 1, h, h² and h³ to the weights of a cubic's coefficients, highest first, in its value and its two derivatives.
_DERIVATIVES = np.hstack([np.linalg.matrix_power(np.diag([1.0, 2, 3], 1), k)[:, ::-1] for k in range(3)])


def _candidates(density: Density) -> tuple[np.ndarray, np.ndarray]:
    """Functions of x, one to a row, that may be weakly known: each coordinate, but log k2 / k1 and k3 / k1 for k.

    Also their ranks. Those ratios come first, as they grow all along an L, where a range or a size stalls. Of the two,
    k3 / k1 leads: its ridge moves k1, which would bend the other's too.
    """
    rows, ranks = np.eye(density.start.size), np.zeros(density.start.size)
    for name, place in density.places.items():
        if "k_contrasts" in name:
            ranks[place] = 1 + np.arange(place.size)
            if place.size == 2:
                rows[place[:, None], place] = (CONTRASTS[:, 1:] - CONTRASTS[:, :1]).T
    return rows, ranks


def _weakest(functions: np.ndarray, ranks: np.ndarray, most: int) -> np.ndarray:
    """Orthonormal axes (k, d), each that of the row of ``functions`` that varies most given the earlier ones.

    Rows of higher ``ranks`` go first.
    """
    axes = np.zeros((0, functions.shape[1]))
    while len(axes) < most and (sds := np.linalg.norm(functions, axis=1)).max() > WEAK:
        row = np.argmax(sds + sds.max() * ranks * (sds > WEAK))
        axes = np.vstack([axes, functions[row] / sds[row]])
        functions = functions - np.outer(functions @ axes[-1], axes[-1])
    return axes


def _ridge(density: LogDensity, mode: Mode, axes: np.ndarray) -> np.ndarray:
    """Points (knots, d) along the last of the ``axes``, with the others at 0 and all else at its best.

    They are in the mode's standard units, at the quantiles that the ``KNOTS`` have in a standard Gaussian.
    """
    axis, free = axes[-1], mode.scale - mode.scale @ axes.T @ axes
    points, drops, top = [np.zeros(axis.size)], [0.0], density(mode.centre, False)[0]
    for side in (-1, 1):
        z, step, depth = np.zeros(axis.size), side * axis, 0.0
        for _ in range(MOST_STEPS):
            if not np.isfinite(density(mode.centre + mode.scale @ (z + step), False)[0]):
                step = step / 3
                continue
            best, logp, _ = climb(density, Mode(mode.centre + mode.scale @ (z + step), free), CLIMB, 0.1)
            reached, sds = np.linalg.solve(mode.scale, best.centre - mode.centre), np.sqrt(2 * max(top - logp, 0))
            if sds > depth + 2.5:  # a wall, which needs a shorter step
                step = step / 2.5
                continue
            points.append(reached)
            drops.append(top - logp)
            z, step, depth = reached, (reached - z) * np.clip(1.2 / max(sds - depth, 1e-3), 0.5, 1.6), sds
            if depth > FARTHEST - 0.5:
                break
    order = np.argsort(np.array(points) @ axis)
    path, fall = np.array(points)[order], np.array(drops)[order]
    t = path @ axis
    if t.size < 4 or t[0] == 0 or t[-1] == 0:
        return np.outer(KNOTS, axis)
    # The signed root of the fall is nearly straight, so it is the thing to interpolate, and to carry on at the ends.
    root = np.sign(t) * np.sqrt(2 * np.maximum(fall, 0))
    slopes = np.maximum(np.diff(root)[[0, -1]] / np.diff(t)[[0, -1]], 0.2)
    ends = t[[0, -1]] + np.array([-3, 3]) / slopes
    fine = np.linspace(ends[0], ends[1], 800)
    inside = np.clip(fine, t[0], t[-1])
    mass = np.exp(-((PchipInterpolator(t, root)(inside) + (fine - inside) * slopes[1 * (fine > 0)]) ** 2) / 2)
    at = np.interp(KNOTS, ndtri(np.clip((np.cumsum(mass) - mass / 2) / mass.sum(), 1e-15, 1 - 1e-15)), fine)
    curve, inside = CubicSpline(t, path, bc_type="natural"), np.clip(at, t[0], t[-1])
    return curve(inside) + (at - inside)[:, None] * curve(inside, 1)


class Straightened:
    """A ``density`` over the sampler's vector w, with at most so many ridges traced from its ``mode``.

    Each ridge moves only what comes after it in their order, so the change of volume is the product of their slopes.
    """

    def __init__(self, density: Density, mode: Mode, most: int) -> None:
        self._density, self._mode = density, mode
        functions, ranks = _candidates(density)
        self._axes = axes = _weakest(functions @ mode.scale, ranks, most)
        self._pieces = np.zeros((len(axes), KNOTS.size - 1, 4, mode.centre.size + 1))
        for j, path in enumerate(in_threads(lambda j: _ridge(density, mode, axes[: j + 1]), range(len(axes)))):
            curve = CubicSpline(KNOTS, path, bc_type="natural")
            if (curve(np.linspace(KNOTS[0], KNOTS[-1], 200), 1) @ axes[j]).min() < 0.02:
                curve = PchipInterpolator(KNOTS, path @ axes[j])
                cubics = (
                    curve.c[..., None] * axes[j]
                    + CubicSpline(KNOTS, path - np.outer(path @ axes[j], axes[j]), bc_type="natural").c
                )
            else:
                cubics = curve.c
            self._pieces[j] = np.concatenate([cubics, cubics @ axes[j, :, None]], axis=2).transpose(1, 0, 2)
        self._rows = np.arange(len(axes))

    def _bend(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x; and each ridge's point and its two derivatives (k, 3, d + 1), with the part along its axis last."""
        u = self._axes @ w
        inside = np.minimum(np.maximum(u, KNOTS[0]), KNOTS[-1])
        piece = np.searchsorted(KNOTS[1:-1], inside)
        h, beyond = inside - KNOTS[piece], u - inside
        weights = (h[:, None] ** np.arange(4) @ _DERIVATIVES).reshape(-1, 3, 4)
        weights[:, 0] += beyond[:, None] * weights[:, 1]
        weights[beyond != 0, 2] = 0
        found = weights @ self._pieces[self._rows, piece]
        return self._mode.centre + self._mode.scale @ (w - u @ self._axes + found[:, 0, :-1].sum(axis=0)), found

    def to_model(self, w: np.ndarray) -> tuple[np.ndarray, float]:
        """x, and the log of the volume that the change gives it."""
        x, found = self._bend(w)
        return x, float(np.log(found[:, 1, -1] + 1e-300).sum())

    def __call__(self, w: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        """The log density, and its gradient if asked."""
        x, found = self._bend(w)
        (logp, slope), stretch = self._density(x, gradient), found[:, 1, -1] + 1e-300
        slope = slope @ self._mode.scale
        along = found[:, 1, :-1] @ slope - self._axes @ slope + found[:, 2, -1] / stretch
        return logp + np.log(stretch).sum(), slope + along @ self._axes


def straightened(density: Density, mode: Mode, most: int) -> Straightened:
    """``density`` with its ridges; or with none, if they clearly take a standard Gaussian further from it.

    Each ridge is traced with the others at rest. Where they depend on one another, their sum misses the posterior.
    """
    traced = Straightened(density, mode, most)
    if not traced._axes.size:
        return traced
    plain = Straightened(density, mode, 0)
    points = np.random.default_rng(0).standard_normal((TRIALS, mode.centre.size))
    logp = np.array(list(in_threads(lambda w: (traced(w, False)[0], plain(w, False)[0]), points)))
    # Their mean is the rise of the Kullback–Leibler divergence. No one point beyond a wall may decide it.
    losses = np.diff(np.nan_to_num(logp, neginf=-1e300)).clip(-20, 20)
    return plain if losses.mean() > losses.std() / np.sqrt(TRIALS) else traced
