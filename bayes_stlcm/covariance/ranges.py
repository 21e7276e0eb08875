"""Effective ranges: the lags at which a basic's correlation has first fallen to e⁻³, or 5 %."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.structure import Marginal, Ranged, Structure

FALLEN = np.exp(-3)
LAGS = np.geomspace(1e-9, 1e15, 161)  # in any unit; a hole effect's first trough is wider than their ratio
NODES = 200  # of a φ without a closed form

Correlation = Callable[[np.ndarray], np.ndarray]


def fading(marginal: Marginal) -> list[Structure]:
    """Its structures that have a range: not the nuggets, constants and cycles."""
    return [s for s in marginal.structures if not (s.white or s.flat or s.periodic)]


def effective_range(basic: Basic, axis: str) -> float:
    """That in "space" or in "time", or NaN if there is none. Of nested structures, only those that fade count."""
    if isinstance(basic, ProductSum):
        structures = fading(getattr(basic, axis))
        return _crossing(lambda lag: _nested(structures, lag)) if structures else np.nan
    if isinstance(basic, Integrated) and not basic.has_closed_form:
        a, weights = basic.phi.rule(NODES)
        space, time = basic.kernels(a[:, None])
        return _crossing(lambda lag: weights @ (space if axis == "space" else time).correlation(lag))
    zero = np.zeros(1)
    return _crossing(lambda lag: basic.joint(lag, zero, zero) if axis == "space" else basic.joint(zero, zero, lag))


def _nested(structures: Sequence[Structure], lag: np.ndarray) -> np.ndarray:
    """The correlation, with each structure along its major axis."""
    each = [s.shape(lag / s.range) if isinstance(s, Ranged) else s.correlation(lag) for s in structures]
    sills = np.array([s.sill for s in structures])
    return sills @ np.array(each) / sills.sum()


def _crossing(correlation: Correlation) -> float:
    """Bracketed among all ``LAGS``, then within that bracket, and then interpolated."""
    lags = LAGS
    for _ in range(2):
        with np.errstate(all="ignore"):  # a user's formula may overflow far beyond its range
            values = correlation(lags)
        i = int(np.argmax(values < FALLEN))
        if i == 0:
            return np.nan
        before, after = lags[i - 1 : i + 1]
        lags = np.linspace(before, after, LAGS.size)
    return float(before + (after - before) * (values[i - 1] - FALLEN) / (values[i - 1] - values[i]))
