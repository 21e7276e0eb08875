"""Predictions of the cells of the stations' own record."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.precision import RecordPrecision

DRAWS, BLOCK = 16, 640  # for the gaps' variances


class Filled(NamedTuple):
    """Predictions of the cells of the stations' own record, on the working scale.

    Attributes
    ----------
    covered : ndarray of bool, shape (p, n)
        The c values among the targets' that are such cells.
    mean, variance, doubt : ndarray, shape (c,)
        Of the residuals; and the sd of the logarithm of their scale.
    deviations : callable
        Takes a count and a generator, and yields joint draws (c,) less the mean.
    method : str
    """

    covered: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    doubt: np.ndarray
    deviations: Callable[[int, np.random.Generator], Iterator[np.ndarray]]
    method: str


class Cells(NamedTuple):
    """The targets' values (p, n) that are ``covered`` by the record, and the ``times`` and ``series`` (c,) of those."""

    covered: np.ndarray
    times: np.ndarray
    series: np.ndarray

    def filled(
        self, mean: np.ndarray, precision: RecordPrecision, scale: np.ndarray, doubt: np.ndarray, source: str
    ) -> Filled:
        """From the record's ``mean`` (T, m), with the errors of ``precision`` times ``scale`` (T, m).

        ``doubt`` (m,) is the sd of the scale's logarithm, and ``source`` names the covariance.
        """
        at = self.times, self.series
        variance = GapSpread(precision, DRAWS, BLOCK).variance_by_cell() * scale**2

        def deviations(count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
            for record in precision.deviations(count, rng):
                yield from record[self.times, :, self.series].T * scale[at]

        method = f"gaps from {source}, with variances exact within blocks and from {DRAWS} draws beyond"
        method = "; ".join([method, *precision.limit.notes])
        return Filled(self.covered, mean[at], variance[at], doubt[self.series], deviations, method)
