"""The sparse precision of a large network, from its groups of series."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.parallel import give_way
from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.lattice.group_kernel import add_precision, add_product, covariance_product, factorize
from bayes_stlcm.solvers.lattice.groups import SeriesGroups
from bayes_stlcm.solvers.lattice.series_precision import SeriesPrecision, singular
from bayes_stlcm.solvers.likelihood import Lags


class GroupedPrecision(SeriesPrecision):
    """Each group given its neighbours, for the bands' ``covariances`` (bands, E) at the pairs of ``groups``."""

    def __init__(self, basis: CosineBasis, groups: SeriesGroups, covariances: np.ndarray) -> None:
        self.basis = basis
        self._groups = groups
        self._roots = np.empty((len(covariances), groups.blocks.root_starts[-1]))
        for covariance, roots in zip(covariances, self._roots, strict=True):
            give_way()
            if not factorize(groups.blocks, covariance, roots):
                raise singular()

    def _by_band(self, kernel: Callable[..., None], z: np.ndarray, *options: bool) -> np.ndarray:
        z = np.ascontiguousarray(z)
        out = np.zeros(z.shape)
        m = z.shape[-1]
        for band, roots in zip(self.basis.slices, self._roots, strict=True):
            kernel(self._groups.blocks, roots, z[band].reshape(-1, m), *options, out[band].reshape(-1, m))
        return out

    def times(self, z: np.ndarray) -> np.ndarray:
        return self._by_band(add_product, z, True, True)

    def whiten(self, z: np.ndarray) -> np.ndarray:
        return self._by_band(add_product, z, True, False)

    def from_white(self, white: np.ndarray) -> np.ndarray:
        return self._by_band(add_product, white, False, True)

    def covariance_times(self, z: np.ndarray) -> np.ndarray:
        """P⁻¹ z."""
        return self._by_band(covariance_product, z)

    @cached_property
    def entries(self) -> np.ndarray:
        by_pair = np.zeros((len(self._roots), 1 + len(self._groups.pairs)))  # the first is for series that never meet
        for roots, band in zip(self._roots, by_pair, strict=True):
            add_precision(self._groups.blocks, roots, band[1:])
        return np.ascontiguousarray(by_pair.T)

    def rows(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = np.broadcast_arrays(first, second)
        return self._groups.pair_numbers[first.flatten(), second.flatten()].reshape(first.shape)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.entries[1 + self._groups.pairs.diagonal].T


def at_one_time(groups: SeriesGroups, terms: Sequence[Term], noise: np.ndarray) -> GroupedPrecision:
    """The precision between the series at a single time, with their white ``noise`` (m,), as one band."""
    tables = Lags.of(groups.pairs.differences, np.zeros(1)).tables(list(terms), np.zeros(0))
    return GroupedPrecision(CosineBasis(1, 1), groups, groups.pairs.covariances(tables, np.ones((1, 1)), noise))
