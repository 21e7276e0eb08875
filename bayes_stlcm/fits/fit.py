"""The fitted object that both methods return."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.adaptation import report as adapted
from bayes_stlcm.bayes.compat import inference_data
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import checksum
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits import display, pointwise, storage
from bayes_stlcm.fits import draws as posterior
from bayes_stlcm.fits.conditioning import conditioned
from bayes_stlcm.fits.extending import extended
from bayes_stlcm.fits.log_densities import with_log_densities
from bayes_stlcm.fits.other_data import conformed, with_covariates_of
from bayes_stlcm.fits.predicting import Moving, predicted
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.fits.scales import Figures, figures_of, scale_table
from bayes_stlcm.fits.state import State
from bayes_stlcm.fits.summary import has_unit_sills, summary
from bayes_stlcm.fits.updating import updated
from bayes_stlcm.fits.verifying import verification_table
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction import dataset, filling
from bayes_stlcm.prediction.prediction import Prediction
from bayes_stlcm.prediction.predictive import Moments
from bayes_stlcm.prediction.predictor import Predictor
from bayes_stlcm.prediction.search import Search
from bayes_stlcm.prediction.variants import Block
from bayes_stlcm.readers.options import ReadOptions, Source
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.problem import Tile

if TYPE_CHECKING:
    import pymc

    from bayes_stlcm.bayes.priors.given import Given


@dataclass(frozen=True, eq=False, repr=False)
class Fit(State):
    """Data with a fitted ST-LCM. ``fit``, ``krige`` and ``load`` make one.

    Attributes
    ----------
    method : {"bayes", "classical", "fixed"}
    report : dict
        The engine, the sampler, diagnostics, warnings, notes, what was adapted, and the ``error_ratios``: by variable,
        the RMSE at left-out stations over that of inverse distance.
    options : dict
        The arguments of ``fit``, for ``refit``.
    classical : ClassicalResult or None
        Every step of a classical fit. It is not saved.
    """

    def __getstate__(self) -> dict[str, object]:
        # What is cached or holds a PyMC graph is rebuilt on demand.
        state = {f.name: getattr(self, f.name) for f in fields(self)}
        return state | {
            "_pymc_model": None,
            "_idata": {},
            "groups": self.all_groups,
            "options": storage.without_code(self.options),
        }

    @property
    def idata(self) -> xr.DataTree:
        """The posterior, prior and sampler statistics, for ArviZ (before its version 1, as ``InferenceData``)."""
        self._require_bayes("idata")
        if not self._idata:
            observed = xr.Dataset({"y": ("observation", self.study.working.values)})
            self._idata["container"] = inference_data({"observed_data": observed, **self.groups})
        return self._idata["container"]

    @cached_property
    def pymc_model(self) -> "pymc.Model":
        """The PyMC model. A loaded fit builds it again, which needs priors that could be stored."""
        self._require_bayes("PyMC model")
        if self._pymc_model is not None:
            return self._pymc_model
        with serial_blas():
            posterior = Recipe.repeated(self).rebuilt(self)
            posterior.prepare()
        return posterior.pymc_model

    @property
    def provenance(self) -> dict[str, str | None]:
        """Where the fit comes from.

        ``version`` and ``created`` (in UTC) tell which release fitted the parameters, and when. ``source`` names the
        data's files, without their folders. ``data_sha256`` is the checksum of the observations as they were read.
        What is not known, such as the file behind a DataFrame, is None.
        """
        return {**asdict(self.creation), "source": self.data.source, "data_sha256": checksum(self.data)}

    def _require_bayes(self, what: str) -> None:
        if self.method != "bayes":
            raise AttributeError(f'A {self.method} fit has no {what}. Fit with method="bayes".')

    @cached_property
    def model(self) -> LCM:
        """The LCM on the working scale; for a posterior, at its centre."""
        return posterior.centre(self)

    @cached_property
    def _predictor(self) -> Predictor:
        ensemble = posterior.ensemble(self, self.model)
        return Predictor(
            ensemble,
            self.study,
            choose_solver(self.study, self.model),
            self.scale,
            self.ties,
            self.mixture,
            "forecasts" in self.parts,
        )

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """The values and runs that were taken as faults, and so have no weight. They stay in ``data``.

        Columns: ``station``, ``variable``, ``start``, ``end``, ``count``, the first ``value``, and the ``reason``.
        """
        return adapted.suspects(self.study)

    @cached_property
    def departures(self) -> pd.DataFrame:
        """Where the LCM fits badly: a row for each series, or none if the record does not depart from the LCM.

        ``noise_ratio`` is the sd of a missing value's error over what the LCM expects, and ``gain`` the share of its
        variance that the series' own ties remove. Its partial correlation with ``partner`` departs most, by ``tie``.
        """
        return adapted.departure_table(self.study, self.model, self.ties)

    def models(self, count: int = 200, group: str = "posterior") -> list[LCM]:
        """``count`` models spread over the "posterior" or the "prior"; the one model of other fits."""
        if self.method == "bayes" and group not in self.groups:
            raise InputError(f"The fit has no draws of {group!r}. It has: {', '.join(self.groups)}.")
        return [member.model for member in posterior.ensemble(self, self.model, group).members(count)]

    @cached_property
    def residuals(self) -> Data:
        """The data on the working scale, less their least-squares trend."""
        return self.study.plain_residuals(self.study.plain)

    def simulate(self, seed: int = 0) -> Data:
        """A replicate of ``residuals`` from the model, or from a posterior draw, measured as the data were."""
        rng = np.random.default_rng(seed)
        ensemble = self._predictor.ensemble
        member = ensemble.member(int(rng.integers(ensemble.size))) if ensemble.draw else ensemble.central
        replicate = replace(self.study.results, values=pointwise.replicated(self, member, rng))
        return self.study.plain_residuals(self.study.observation.working(replicate))

    def posterior_predictive(self, draws: int = 200, seed: int = 0) -> xr.DataTree:
        """Replicates of the observations, for ArviZ's posterior predictive checks.

        Parameters
        ----------
        draws : int
            The number of replicates, each under its own draw of the parameters.
        seed : int

        Returns
        -------
        DataTree (before ArviZ 1, InferenceData)
            The groups ``observed_data`` and ``posterior_predictive``, each with ``y`` in the user's units. Each
            point has its ``station``, ``time`` and ``measurand``. A censored result stands as its limit.
        """
        dataset.check_draws(draws, seed)
        if not draws:
            raise InputError("A check needs replicates. Give draws of 1 or more.")
        return inference_data(pointwise.posterior_predictive(self, draws, seed))

    def with_data(self, data: Data) -> "Fit":
        """The same parameters with other observations of the same variables.

        Coordinates, times and units that differ from the fit's are converted, or refused where they cannot be.
        """
        return conditioned(self, conformed(data, self.data))

    def updated(self, new_rows: "Source | Data", **options: Unpack[ReadOptions]) -> "Fit":
        """The same parameters, with rows added to the data or corrected. This fit is left as it is.

        A new value replaces that of the same station, time and variable. A cell that is empty or invalid changes
        nothing. New stations need their coordinates, and any covariates of the fit.

        Parameters
        ----------
        new_rows : path, DataFrame, GeoDataFrame, xarray object or Data
            It is read by the layout of the fit's own table, if it has those columns.
        **options
            As for ``read_data``, such as ``stations``.

        Returns
        -------
        Fit
            The last of its notes, and ``report["update"]``, say what was added and corrected.

        Warns
        -----
        FitWarning
            If the new values suit the model far worse than the record's do. A refit may then be due.
        """
        return updated(self, new_rows, options)

    def refit(
        self, data: Data | None = None, *, from_here: bool = False, priors: "Mapping[str, Given] | None" = None
    ) -> "Fit":
        """The same options, fitted to other observations or under other priors. This fit is left as it is.

        Parameters
        ----------
        data : Data, optional
            By default the fit's own.
        from_here : bool
            A Bayesian fit keeps its structure, and the search starts from its parameters. That is quicker, and suits
            a part of the same data.
        priors : dict, optional
            As in ``build_model``; they are laid over the fit's own. The structure stays. Without ``data``, so does
            all that was adapted, such as the faults and which variables are warped.

        Returns
        -------
        Fit
        """
        if self.method == "fixed" and priors is None:
            return self.with_data(self.data if data is None else data)
        recipe = Recipe.repeated(self)
        if priors is not None:
            recipe = recipe.with_priors(priors, self)
            if data is None:
                return Fit.of(recipe.reweighed(self))
        data = self.data if data is None else with_covariates_of(data, self.data)
        return Fit.of(recipe.fit(data, False, self if from_here or priors is not None else None))

    def with_log_densities(self, draws: int | None = None) -> "Fit":
        """A fit whose ``idata`` has ``log_likelihood`` and ``log_prior``, for ``az.loo`` and ``az.psens``.

        The log likelihood is that of each value given all the others, which costs a cross-validation for each draw.
        Those do not add up to the joint likelihood, so ask ``az.psens`` (``az.psense`` in ArviZ 1) of the prior alone.

        Parameters
        ----------
        draws : int, optional
            The most draws to keep, of all chains together. By default 1,000, and for over 10,000 values fewer, down
            to 100. If the posterior is thinned, a note says so.

        Returns
        -------
        Fit
        """
        return Fit.of(with_log_densities(self, draws))

    def extend(self, draws: int = 1000, *, seed: int | None = None, progress: bool = True) -> "Fit":
        """A new fit whose chains have gone on. This one is left as it is.

        Parameters
        ----------
        draws : int
            The further draws of each chain, whatever time they take. A quick fit or a Laplace approximation has no
            chains, so they start at its mode, and its own draws are dropped.
        seed : int, optional
            By default it follows from the fit's.
        progress : bool
            Show a progress bar.

        Returns
        -------
        Fit
        """
        return Fit.of(extended(self, draws, seed, progress))

    def verify(self, *, seed: int = 0) -> pd.DataFrame:
        """How far the draws are from the exact posterior, which has no approximate likelihood.

        It takes the exact gradient at some of the draws, in less time than the fit took. The structure, the suspects,
        the tails and each series' noise are taken as they were found. The chains' own noise is not counted.

        Parameters
        ----------
        seed : int

        Returns
        -------
        DataFrame
            A row for each parameter, as in ``summary``; a positive one is judged as its logarithm. ``shift`` is its
            mean less the exact one, in exact sds, and ``sd_ratio`` its sd over the exact one. ``shift_error`` and
            ``sd_ratio_error`` are their standard errors. ``too_far`` marks a shift that is clearly above 0.3, or a
            ratio that is clearly off by more than a fifth. ``attrs["method"]`` names what stood for the exact
            likelihood.
        """
        if self.method != "bayes":
            raise InputError(f'A {self.method} fit has no posterior to verify. Fit with method="bayes".')
        if seed < 0:
            raise InputError(f"The seed is {seed}. Give 0 or more.")
        with serial_blas():
            return verification_table(self, self.pymc_model, seed)

    def _at(self, points: Points) -> Prediction:
        """The distributions of the measurements at ``points``."""
        targets, known = dataset.flat_targets(points, self.study)
        if not known.all():
            raise InputError(f"Target {np.argmin(known) + 1} lacks a covariate. Give every target all of them.")
        with serial_blas():
            return self._predictor.at(targets)

    def moments(self, points: Points) -> Moments:
        """The mean and variance of predictions on the working scale, as arrays (p, n)."""
        return self._at(points).moments()

    def leave_out(self, unit: str = "station") -> Moments:
        """Each observation predicted without its "value", "series" or "station"; arrays (n,), working scale."""
        with serial_blas():
            found = self._predictor.leave_out(unit)
        order = np.argsort(np.argsort(self.study.results.variable, kind="stable"))[: len(self.data)]
        mean, variance = np.hstack([variable.working_moments() for variable in found.variables])[:, order]
        return Moments(mean, variance, np.concatenate(found.between)[order], found.method)

    def fill(
        self, *, level: float = 0.9, draws: int = 0, seed: int = 0, layout: Literal["long", "wide", "stations"] = "long"
    ) -> pd.DataFrame:
        """The record with its gaps filled. Observed values are never changed.

        Parameters
        ----------
        level : float
            The probability between ``lower`` and ``upper``.
        draws : int
            The number of joint draws of the whole record, for the interval of a sum or a count.
        seed : int
            Of those draws.
        layout : {"long", "wide", "stations"}
            A row for each value; a column for each variable; or a column for each station.

        Returns
        -------
        DataFrame
            Each series at each time: the station, its coordinates, the time, ``variable``, then in the user's units
            ``mean``, ``median``, ``sd``, ``lower`` and ``upper``; ``observed``, which is False where the value was
            filled; ``flag``, which names a suspect, a non-detect, or a covariate that was bridged or is unknown; and
            ``draw_1``, ``draw_2`` …. The other layouts have the
            median under a variable's or a station's name, then ``_lower``, ``_upper`` and ``_filled``.
        """
        dataset.check_level(level)
        dataset.check_draws(draws, seed)
        with serial_blas():
            return filling.arranged(filling.filled(self._predictor, level, draws, seed), self.data, layout)

    def predict(
        self,
        targets: Grid | Points | pd.DataFrame | PathLike,
        *,
        level: float = 0.9,
        thresholds: Mapping[str, float] | None = None,
        draws: int = 0,
        seed: int = 0,
        noise: bool = True,
        basics: Sequence[int] | None = None,
        kind: Literal["simple", "standardized", "ordinary"] | None = None,
        search: Search | None = None,
        block: Block | None = None,
        colocated: Mapping[str, ArrayLike] | None = None,
        _tile: Tile | None = None,
    ) -> xr.Dataset:
        """Predict a new measurement of every variable: in gaps, at new places and ahead in time.

        Parameters
        ----------
        targets : Grid, DataFrame or path
            A table has the data's coordinate and time columns, and any covariates of which the fit holds no raster.
        level : float
            The probability between ``lower`` and ``upper``.
        thresholds : dict of str to float, optional
            Limits, in the user's units, for ``exceedance``.
        draws : int
            The number of joint conditional draws to return.
        seed : int
            Of those draws.
        noise : bool
            False predicts the field itself, without the noise of a measurement.
        basics : list of int, optional
            Predict only the part of the field that belongs to these basics, counted from 1 as the fit prints them
            (factorial cokriging). It has a mean of 0, and it and its thresholds are on the working scale.
        kind : {"simple", "standardized", "ordinary"}, optional
        search : Search, optional
        block : Block, optional
        colocated : dict of str to array, optional
            Any of these four selects cokriging of the trend's residuals in a moving neighbourhood.
            ``colocated`` holds a secondary variable at every target, in the shape of the result.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``median``, ``sd``, ``lower`` and ``upper`` in the user's units; ``parameter_share``, the share
            of the variance due to the parameters; and, if asked, ``exceedance`` and ``draws``. Dimensions are
            (variable, time, y, x) or (variable, point). ``attrs["method"]`` names any approximation, and
            ``attrs["missing"]`` counts the values left NaN for lack of a covariate or of neighbours.
        """
        moving = Moving(kind, search, block, colocated)
        return predicted(self, self._predictor, targets, level, thresholds, draws, seed, noise, moving, _tile, basics)

    def save(self, path: PathLike) -> None:
        """Write the fit, with its data, as one NetCDF file. ``load`` reads it."""
        storage.save(self, path)

    def summary(
        self, level: float = 0.9, *, global_sills: Sequence[float] | Literal["model"] | None = None
    ) -> pd.DataFrame:
        """Each parameter, in the user's units (after any transform), with K and the sills of each basic.

        A basic's sills times any factor, with its B and K over that factor, are the same model. So K, B and the sills
        of two fits, or of a fit and a paper, can be compared only at the same global sills.

        Parameters
        ----------
        level : float
            The probability between ``lower`` and ``upper``.
        global_sills : sequence of float or "model", optional
            One for each basic; or "model", for those of the model that the fit was given. By default they are 1, and
            so they stay for any cycles and levels that the fit added and the list leaves out.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, of rows such as ``K[1]`` and ``B_1[CO, NO2]``. A fit without a
            posterior has its value as ``mean``, and NaN beside it. The corner, ``columns.name``, states the sills.
        """
        dataset.check_level(level)
        return summary(self, level, global_sills)

    @cached_property
    def _figures(self) -> Figures:
        return figures_of(posterior.Draws.of(self), self.data.frame)

    def scales(self, level: float = 0.9) -> pd.DataFrame:
        """The table for a paper: the figures of each basic that do not depend on its global sill, from all draws.

        Parameters
        ----------
        level : float
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        DataFrame
            Rows by ``basic``, ``variable`` and ``quantity``. The variable "all" has the "space range" and the "time
            range", at which the correlation has fallen to 5 %, in the data's units; and "K / K_max". Each variable has
            its "share of variance", and its "correlation with" each later one, on the working scale. The columns are
            ``median``, ``lower``, ``upper`` and ``ess``. Only a posterior has intervals, and only chains an ESS.
        """
        dataset.check_level(level)
        return scale_table(self, self._figures, level)

    def _model_text(self) -> str:
        if self.method != "bayes":
            return repr(self.model)
        if not has_unit_sills(self):
            return f"The posterior's centre:\n{self.model!r}"
        return (
            f"The posterior's centre:\n{self.model!r}\n"
            "Global sills are fixed at 1. For K and B on a paper's scale, see fit.summary(global_sills=[...])."
        )

    def __repr__(self) -> str:
        lines = [*display.facts_of(self), self._model_text()]
        lines += [f"note: {text}" for text in self.report.get("notes", ())]
        lines += [f"warning: {text}" for text in self.report.get("warnings", ())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return display.fit_as_html(self, display.facts_of(self), self.scales(display.LEVEL), self._model_text())
