"""What the likelihood engines share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.steps import StepLimit


class Tables(NamedTuple):
    """I separable terms and the mean, as an engine sees them; also the gradient with respect to them.

    Attributes
    ----------
    space, time : ndarray, shapes (I, space lags) and (I, time lags)
        The correlations at the engine's ``Lags``.
    B : ndarray, shape (I, p, p)
    coefficients : ndarray, shape (J, p)
        Of the trend's regressors. Where the values have a ``slope``, a further row holds their move along it.
    """

    space: np.ndarray
    time: np.ndarray
    B: np.ndarray
    coefficients: np.ndarray

    @property
    def moves_covariance(self) -> bool:
        """Whether, as a derivative, it changes more than the mean."""
        return bool(self.space.any() or self.time.any() or self.B.any())


@dataclass(frozen=True)
class Lags:
    """The lags at which an engine needs correlations.

    ``paired_u``, where given, is the time lag that goes with each space lag. A basic that is not
    separable then enters as a "space" table of ρ(h, u), with a time table of ones. ``df`` holds the
    differences in the places' attributes that go with ``dx`` and ``dy``.
    """

    dx: np.ndarray
    dy: np.ndarray
    u: np.ndarray
    paired_u: np.ndarray | None = None
    df: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, space: np.ndarray, u: np.ndarray, paired_u: np.ndarray | None = None) -> "Lags":
        """From the differences (n, 2 + k) between places."""
        return cls(space[:, 0], space[:, 1], u, paired_u, tuple(space[:, 2:].T))

    @property
    def reach(self) -> Reach:
        """The longest lags."""
        return Reach(float(np.hypot(self.dx, self.dy).max()) or 1.0, float(self.u.max()) or 1.0)

    def tables(self, terms: list[Term], coefficients: np.ndarray) -> Tables:
        """The tables of a fixed model."""
        return Tables(
            np.stack([term.space.at(self.dx, self.dy, *self.df) for term in terms]),
            np.stack([term.time.correlation(self.u) for term in terms]),
            np.stack([term.B for term in terms]),
            np.asarray(coefficients, dtype=float),
        )


class Likelihood(Protocol):
    """The Gaussian log likelihood of some values."""

    def __call__(self, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        """The log likelihood (-inf if the covariance is singular) and, if asked, its gradient."""


class Near(NamedTuple):
    """The parameters near which an approximate likelihood must hold, as ``terms`` and as ``tables``.

    ``tangents`` gives the tables' derivatives in the free parameters. Without it, a likelihood that only shows the
    way to the mode is enough.
    """

    terms: Sequence[Term]
    tables: Tables
    tangents: Callable[[], Sequence[Tables]] | None = None


class Engine(ABC):
    """The likelihood of any values at one set of places and times."""

    name: str
    method: str  # names the approximation, if any
    lags: Lags
    work: float  # roughly the floating-point operations of one gradient; choices rest on it, never on a clock
    final_rounds = 3.0  # the work of setting up its likelihood for inference, in that of setting up a rough one
    ready = True  # whether its likelihood serves without parameters to be near
    exact = False  # whether its likelihood of Gaussian values is
    directional = True  # whether its lags show anisotropy that the model lacked

    @cached_property
    def limit(self) -> StepLimit:
        """Counts the solves that fell short."""
        return StepLimit()

    @property
    def description(self) -> str:
        """For a fit's report: the ``method``, and anything that has fallen short so far."""
        return "; ".join([self.method, *self.limit.notes])

    @abstractmethod
    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        """The likelihood of ``observed``."""

    @property
    def rough_work(self) -> float:
        """The ``work`` of a likelihood that only shows the way to the mode; see ``Near``."""
        return self.work


class Mean:
    """Values less their trend, as a function of the coefficients."""

    def __init__(self, layout: Data, trend: Trend, observed: Observed) -> None:
        self._variable = layout.variable
        self._values = observed.values
        self._owner = np.eye(len(layout.variables))[layout.variable]
        self._design = trend.design(layout.t, layout.covariates)
        if observed.slope is not None:
            self._design = np.column_stack([self._design, -observed.slope])

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """Shape (n,)."""
        return self._values - np.einsum("nj,jn->n", self._design, coefficients[:, self._variable])

    def pull(self, d_residuals: np.ndarray) -> np.ndarray:
        """The gradient in the coefficients, from that in the residuals."""
        return -(self._design.T * d_residuals) @ self._owner


def site_pairs(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lags (1 + pairs, 2 + k) between sites, zero first, and each pair's index into them (s, s)."""
    i, j = np.tril_indices(len(xy), -1)
    index = np.zeros((len(xy), len(xy)), dtype=np.int64)
    index[i, j] = index[j, i] = 1 + np.arange(i.size)
    return np.vstack([np.zeros((1, xy.shape[1])), xy[i] - xy[j]]), index
