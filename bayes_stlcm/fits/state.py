"""What a fit holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayes_stlcm.bayes.exact.discrepancy import Discrepancy
from bayes_stlcm.classical.result import ClassicalResult
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import Creation
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.prediction import MixtureRule
from bayes_stlcm.solvers.lattice.departures import Departures

if TYPE_CHECKING:
    import pymc

Groups = Mapping[str, xr.Dataset]
Report = Mapping[str, Any]  # JSON


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The fields of a ``Fit``.

    Attributes
    ----------
    study : Study
        The data, how they were measured, and the regressors of the mean.
    template : LCM
        The model; for a posterior, its structure and fixed parameters.
    known_mean : ndarray, shape (J, p), or None
        The trend's coefficients, where they were given and not estimated.
    groups : dict of str to xarray.Dataset
        The draws behind ``idata``.
    scale, ties : Scale and Departures, or None
        How the record departs from the stationary model.
    parts : frozenset of str
        What the fit adapts.
    mixture : {"gaussian", "paired", "crossed"}
        How predictions mix the posterior's draws. A saved fit keeps the rule of its release.
    averaged : bool
        Whether many values are cokriged under the posterior's mean covariance. Fits saved by 0.2.0 keep its centre.
    discrepancy : Discrepancy or None
        What was added to the engine's log density to bring the draws to the exact posterior.
    """

    method: str
    study: Study
    template: LCM
    known_mean: np.ndarray | None = None
    groups: Groups = field(default_factory=dict)
    report: Report = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    classical: ClassicalResult | None = None
    _pymc_model: "pymc.Model | None" = None
    scale: Scale | None = None
    ties: Departures | None = None
    parts: frozenset[str] = frozenset()
    mixture: MixtureRule = "crossed"
    creation: Creation = field(default_factory=Creation)
    averaged: bool = True
    discrepancy: Discrepancy | None = None
    _idata: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, state: "State") -> Self:
        """The same fields in this class."""
        return cls(**{f.name: getattr(state, f.name) for f in fields(State) if f.init})

    @property
    def data(self) -> Data:
        """The observations, in the user's units."""
        return self.study.data

    @property
    def all_groups(self) -> Groups:
        """``groups``, with whatever the user has added to ``idata``."""
        if not self._idata:
            return self.groups
        found = {
            name: group.to_dataset() if hasattr(group, "children") else group
            for name, group in self._idata["container"].items()
        }
        return {name: ds for name, ds in found.items() if name != "observed_data" or set(ds) != {"y"}}
