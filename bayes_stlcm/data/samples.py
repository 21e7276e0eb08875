"""Results that are no single value: those beyond a limit, and repeated ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np


def _none(dtype: type) -> np.ndarray:
    return field(default_factory=lambda: np.zeros(0, dtype))


@dataclass(frozen=True, eq=False)
class Censored:
    """c results that are known only to lie beyond a limit, such as "<0.5".

    Attributes
    ----------
    site, variable : ndarray of int, shape (c,)
    t, limit : ndarray, shape (c,)
        Model times, and limits in the user's units.
    above : ndarray of bool, shape (c,)
        True where the result is above its limit; False for a non-detect.
    covariates : dict of str to ndarray, shape (c,)
    """

    site: np.ndarray = _none(np.int64)
    variable: np.ndarray = _none(np.int64)
    t: np.ndarray = _none(float)
    limit: np.ndarray = _none(float)
    above: np.ndarray = _none(bool)
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.t.size


@dataclass(frozen=True, eq=False)
class Replicates:
    """The r single results behind those values that are the mean of several samples.

    Attributes
    ----------
    index : ndarray of int, shape (r,)
        The position in ``Data.values`` of each result's mean.
    values : ndarray, shape (r,)
    """

    index: np.ndarray = _none(np.int64)
    values: np.ndarray = _none(float)

    def __len__(self) -> int:
        return self.index.size

    def among(self, rows: np.ndarray, n: int) -> Self:
        """Those of the values ``rows`` out of n, numbered in that order."""
        position = np.full(n, -1)
        position[rows] = np.arange(rows.size)
        index = position[self.index]
        kept = {name: column[index >= 0] for name, column in vars(self).items()}
        return type(self)(**kept | {"index": index[index >= 0]})


@dataclass(frozen=True, eq=False)
class Twins(Replicates):
    """The r values that single stations measured at sites which stand for several.

    Attributes
    ----------
    member : ndarray of int, shape (r,)
        The station's position among its site's ``Data.members``.
    """

    member: np.ndarray = _none(np.int64)
