"""The entry points: ``fit``, ``build_model``, ``sample``, ``from_trace``, ``krige`` and ``load``."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_stlcm.adaptation.attributes import with_attributes_of
from bayes_stlcm.adaptation.kinds import ByVariable, Kinds
from bayes_stlcm.adaptation.start import Bounds
from bayes_stlcm.bayes.compat import as_dataset
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import HARMONICS
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.fits import storage
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.fits.recipe import Model, Recipe
from bayes_stlcm.fits.sampled import SAMPLING, fit_of, settings_of, working
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction.simulation import model_for
from bayes_stlcm.readers.checking.degenerate import check_independent
from bayes_stlcm.readers.gridded.fields import FieldSource
from bayes_stlcm.readers.gridded.rasters import Raster
from bayes_stlcm.readers.gridded.stations import holding, with_rasters
from bayes_stlcm.readers.options import LayoutSource, Source
from bayes_stlcm.readers.reader import read_data

if TYPE_CHECKING:
    import pymc

    from bayes_stlcm.bayes.priors.given import Given

Basics = Literal["product-sum", "integrated", "integrated-free", "gneiting"]
EngineName = Literal["auto", "dense", "spectral", "grouped", "vecchia"]
Covariates = Sequence[str] | Mapping[str, Raster | FieldSource | None]
Transforms = str | Mapping[str, str] | None
Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState


class SamplingOptions(TypedDict, total=False):
    """How to sample. Those from ``random_seed`` on are ``pymc.sample``'s spellings."""

    quick: bool
    sampler: Literal["auto", "nuts", "laplace"]
    draws: int | None
    tune: int | None
    chains: int | None
    target_accept: float
    cores: int | None
    log_likelihood: bool
    random_seed: Seed | None
    progressbar: bool
    nuts_sampler: Literal["nutpie"] | None
    nuts: Mapping[str, float]
    idata_kwargs: Mapping[str, bool]
    return_inferencedata: Literal[True]
    discard_tuned_samples: Literal[True]
    compute_convergence_checks: bool


class FitOptions(SamplingOptions, total=False):
    """The options of one method alone."""

    priors: "Mapping[str, Given] | None"
    engine: EngineName
    procedure: Literal["auto", "marginal", "diagonalization"]
    refine: bool
    variogram: xr.Dataset | None
    cycles: Sequence[float]
    white_noise: float


def _in_our_words(given: Mapping[str, object], seed: int, progress: bool) -> tuple[dict, int, bool]:
    """The options, the seed and whether to show progress, with ``pymc.sample``'s spellings translated."""
    options: dict = dict(given)
    for name, known in (("nuts", "target_accept"), ("idata_kwargs", "log_likelihood")):
        inner = dict(options.pop(name, None) or {})
        if inner.keys() - {known}:
            raise InputError(
                f"{name} can hold {known!r} alone. For its other entries, call pm.sample on st.build_model."
            )
        options |= inner
    options.pop("compute_convergence_checks", None)  # they cost little, and decide whether more chains follow
    for name, usual in (("nuts_sampler", "nutpie"), ("return_inferencedata", True), ("discard_tuned_samples", True)):
        if options.pop(name, None) not in (None, usual):
            raise InputError(f"{name} can only be {usual!r} here. For another, call pm.sample on st.build_model.")
    random_seed = options.pop("random_seed", None)
    if isinstance(random_seed, Integral):
        seed = int(random_seed)
    elif random_seed is not None:  # a sequence or a generator
        seed = int(np.random.default_rng(random_seed).integers(2**31))
    return options, seed, bool(options.pop("progressbar", progress))


def _read(
    source: "Source | Data",
    layout: LayoutSource | None,
    variables: Sequence[str] | None,
    covariates: Covariates,
    support: object = None,
    beside: Sequence[str] = (),
) -> tuple[Data, list[str]]:
    names = covariates.split(",") if isinstance(covariates, str) else list(covariates)
    given = covariates.items() if isinstance(covariates, Mapping) else ()
    rasters = {name: raster for name, raster in given if raster is not None}
    columns = [name for name in dict.fromkeys([*names, *beside]) if name not in rasters]
    data = with_rasters(read_data(source, layout=layout, variables=variables, covariates=columns or None), rasters)
    changing = [name for name in data.record.covariates if name.partition("=")[0] in data.rasters]
    if support and changing:
        raise InputError(
            f"With support, {changing[0]!r} cannot come from a raster that changes in time. Give it as a column, "
            "which holds its mean over the same time as the value beside it."
        )
    return data, names


def fit(
    data: "Source | Data",
    method: Literal["bayes", "classical"] = "bayes",
    *,
    model: Model | None = None,
    basics: Basics = "product-sum",
    scales: int | None = None,
    separate: bool = False,
    layout: LayoutSource | None = None,
    variables: Sequence[str] | None = None,
    covariates: Covariates = (),
    period: float | Sequence[float] | None = None,
    harmonics: int = HARMONICS,
    transform: Transforms = "auto",
    adapt: bool | Collection[str] | None = None,
    bounds: Bounds | None = None,
    support: Mapping[str, str | float] | None = None,
    family: ByVariable = None,
    exposure: ByVariable = None,
    errors: ByVariable = None,
    seed: int = 0,
    progress: bool = True,
    **options: Unpack[FitOptions],
) -> Fit:
    """Fit a space-time linear model of coregionalization.

    Parameters
    ----------
    data : Data, or anything that ``read_data`` takes
    method : {"bayes", "classical"}
    model : LCM, Fit, path or name of a published model, optional
        For "bayes", the structure and the starting point. For "classical", the model as it is (with
        ``refine=True``, the start), or a file of readings for the graphical fit.
    basics : {"product-sum", "integrated", "integrated-free", "gneiting"}
        The default structure. The last two are Bayesian: φ of free shape, and Gneiting's class.
    scales : int, optional
        The number of basics besides the nugget. By default the data choose.
    separate : bool
        Give each of a basic's three terms its own B.
    layout : path, Layout or dict, optional
        How ``data`` is written, as for ``read_data``.
    variables : sequence of str, optional
    covariates : sequence of str or dict, optional
        Columns of numbers, of true or false, or of classes; also the coordinates and the time. A dict gives each a
        raster (a file, an xarray object or a ``Raster``), or None for a column. A raster is sampled at the stations,
        and later at any target.
    period : float or sequence of float, optional
        Cycles, in time steps. Without a ``model``, a clear daily, weekly or yearly cycle is found; 0 fits none.
    harmonics : int
        Per period.
    transform : str or dict of str to str, or None
        "auto" learns a warp if the fit adapts. Else None, "log", "sqrt", or one with a shift such as "log+1". For
        all variables, or by name.
    adapt : bool or collection of str, optional
        Whether to adapt to skewed, bounded, censored, faulty and changeable data. By default a Bayesian fit does,
        unless it is given a ``model`` or ``priors``. Or some of the parts: "warp", "bounds", "limits", "faults",
        "tails", "noise", "trend", "levels", "scale", "departures", "smoothness", "attributes", "bends" and
        "forecasts".
    bounds : dict of str to (lower, upper), optional
        In the variables' units, with None for an open end. They replace those that would be found.
    support : dict of str to str, optional
        For variables that are means over time, its length, such as "1D". A mean is stamped at its start.
    family : str or dict of str to str, optional
        "continuous", "count", "binary" or "direction", for all variables or by name. By default zeros and ones are
        binary, a variable that is named as a direction in degrees is one, and the rest are continuous.
    exposure : str or dict of str to str, optional
        A column to which the counts are proportional, such as people or hours.
    errors : dict of str to str, optional
        For a variable, a column with each result's known standard error, in its units.
    seed : int
    progress : bool
        Show a progress bar.
    **options
        For "bayes": ``priors`` (see ``build_model``), ``engine`` ("auto", "dense", "spectral", "grouped" or
        "vecchia"), and those
        of ``sample``. For "classical": those of ``classical.fitting.fit_classical``.

    Returns
    -------
    Fit
    """
    if method not in ("bayes", "classical"):
        raise InputError(f'Unknown method {method!r}. Use "bayes" or "classical".')
    method_options, seed, progress = _in_our_words(options, seed, progress)
    recipe = Recipe(
        method,
        model,
        basics,
        scales,
        separate,
        (),
        period,
        harmonics,
        transform,
        adapt,
        bounds,
        support,
        seed,
        method_options,
        family,
        exposure,
        errors,
    )
    data, covariates = _read(data, layout, variables, covariates, support, recipe.kinds.columns)
    check_independent(data)
    return Fit.of(replace(recipe, covariates=covariates).fit(data, progress))


def build_model(
    data: "Source | Data",
    *,
    model: Model | None = None,
    basics: Basics = "product-sum",
    scales: int | None = None,
    separate: bool = False,
    priors: "Mapping[str, Given] | None" = None,
    engine: EngineName = "auto",
    layout: LayoutSource | None = None,
    variables: Sequence[str] | None = None,
    covariates: Covariates = (),
    period: float | Sequence[float] | None = None,
    harmonics: int = HARMONICS,
    transform: Transforms = "auto",
    adapt: bool | Collection[str] = False,
    bounds: Bounds | None = None,
    support: Mapping[str, str | float] | None = None,
    family: ByVariable = None,
    exposure: ByVariable = None,
    errors: ByVariable = None,
) -> "pymc.Model":
    """The ST-LCM of ``data`` as a plain ``pymc.Model``, to extend or to sample yourself.

    Inside ``with pm.Model():`` it is added to that model. This takes some seconds: the choice of ``scales`` and the
    spectral likelihood both need the posterior mode.

    Parameters
    ----------
    priors : dict, optional
        By parameter name (``k_2``, ``space_range_2``, ``B_1``, ``coefficient`` …): a number or array to fix
        it, "fixed" to keep the value in ``model``, a distribution such as ``pm.LogNormal.dist(3, 0.5)``, a variable
        of your own model, or a function that takes the name and returns a PyMC variable.

    Returns
    -------
    pymc.Model
        With the observed variable ``y``. ``sample`` turns it into a ``Fit``.

    Notes
    -----
    The other parameters are those of ``fit``.
    """
    from bayes_stlcm.bayes.model.assembly import enclosing_model

    data, covariates = _read(data, layout, variables, covariates, support, Kinds(family, exposure, errors).columns)
    check_independent(data)
    method_options = {"priors": priors, "engine": engine}
    recipe = Recipe(
        "bayes",
        model,
        basics,
        scales,
        separate,
        covariates,
        period,
        harmonics,
        transform,
        adapt,
        bounds,
        support,
        0,
        method_options,
        family,
        exposure,
        errors,
    )
    return recipe.build(data, enclosing_model()).pymc_model


def sample(
    pymc_model: "pymc.Model | None" = None,
    *,
    seed: int = 0,
    progress: bool = True,
    initvals: Mapping[str, ArrayLike] | None = None,
    **options: Unpack[SamplingOptions],
) -> Fit:
    """Sample a model from ``build_model`` as it is now, with whatever was added to it or changed in it.

    Parameters
    ----------
    pymc_model : pymc.Model, optional
        By default that of the enclosing ``with``.
    seed : int
    progress : bool
    initvals : dict, optional
        Values of free variables, from which the mode is sought.
    **options
        ``quick=True`` takes the mode and a cheap posterior: the maps are as good, and the parameters are rough.
        ``sampler`` ("auto", "nuts", "laplace"), ``draws`` and ``tune`` per chain, ``chains``, ``cores`` and
        ``target_accept``. ``log_likelihood=True`` adds the group that ``az.loo`` and ``az.compare`` need.
        ``pm.sample``'s ``random_seed``, ``progressbar``, ``nuts`` and ``idata_kwargs`` are understood too.

    Returns
    -------
    Fit
    """
    from bayes_stlcm.bayes.model.assembly import enclosing_model
    from bayes_stlcm.bayes.sampling import sampling
    from bayes_stlcm.bayes.search.posterior import Posterior

    method_options, seed, progress = _in_our_words(options, seed, progress)
    for name in sorted(method_options.keys() - {*SAMPLING, "log_likelihood"}):
        raise InputError(f"st.sample has no option {name!r}. Leave it out, or call pm.sample on this model.")
    pymc_model = _checked_model(pymc_model or enclosing_model())
    settings = settings_of(method_options)
    with working(settings, progress) as effort:
        posterior = Posterior(pymc_model, effort)
        if initvals:
            for name in sorted(initvals.keys() - {rv.name for rv in pymc_model.free_RVs}):
                raise InputError(f"initvals names {name!r}, which is no free variable. See the model's free_RVs.")
            posterior.restart({name: np.asarray(value) for name, value in initvals.items()})
        state = fit_of(
            posterior, sampling.sample(posterior, settings, seed), method_options.get("log_likelihood", False)
        )
    return Fit.of(replace(state, options={"custom": True, "seed": seed, **method_options}))


def from_trace(pymc_model: "pymc.Model", idata: xr.DataTree, *, log_likelihood: bool = False) -> Fit:
    """Make a fit of the draws that any sampler gave for a model from ``build_model``.

    Parameters
    ----------
    pymc_model : pymc.Model
    idata : DataTree or InferenceData
        As from ``pm.sample``. Its ``posterior`` must hold all the model's free variables. The draws are judged as those
        of ``sample`` are, with any divergences in its ``sample_stats``.
    log_likelihood : bool
        Add the group that ``az.loo`` and ``az.compare`` need.

    Returns
    -------
    Fit
    """
    from bayes_stlcm.bayes.sampling import sampling
    from bayes_stlcm.bayes.search.posterior import Posterior

    pymc_model = _checked_model(pymc_model)
    if not hasattr(idata, "posterior"):
        raise InputError("The trace has no group posterior. Give the InferenceData or DataTree that pm.sample returns.")
    groups = {name: as_dataset(idata[name]) for name in ("posterior", "sample_stats") if hasattr(idata, name)}
    with serial_blas():
        posterior = Posterior(pymc_model)
        state = fit_of(posterior, sampling.adopt(posterior, groups), log_likelihood)
    return Fit.of(replace(state, options={"custom": True}))


def _checked_model(pymc_model: "pymc.Model | None") -> "pymc.Model":
    if pymc_model is None or not hasattr(pymc_model, "free_RVs"):
        raise InputError("This is no PyMC model from st.build_model. Build it there, then add to it.")
    return pymc_model


def krige(
    data: "Source | Data",
    model: Model,
    *,
    mean: ArrayLike | None = None,
    layout: LayoutSource | None = None,
    variables: Sequence[str] | None = None,
    covariates: Covariates = (),
    period: float | Sequence[float] | None = 0,
    harmonics: int = HARMONICS,
    transform: Transforms = None,
) -> Fit:
    """Take a model as known, for simple or ordinary cokriging with ``predict``.

    Parameters
    ----------
    data : Data, or anything that ``read_data`` takes
    model : LCM, path or name of a published model
    mean : float or array of shape (p,) or (J, p), optional
        The known mean, or the trend's coefficients, for simple cokriging. By default they are unknown:
        ordinary cokriging, or universal with covariates and periods.
    layout, variables, covariates, period, harmonics, transform
        As in ``fit``.

    Returns
    -------
    Fit
    """
    data, covariates = _read(data, layout, variables, covariates)
    study = Recipe("fixed", covariates=covariates, period=period, harmonics=harmonics, transform=transform).study(data)
    given = Recipe("fixed", model).given_model(study)
    shape = len(study.trend.names), len(data.variables)
    try:
        known = None if mean is None else np.broadcast_to(np.asarray(mean, dtype=float), shape).copy()
    except ValueError as error:
        raise InputError(f"The mean must be one number per variable, or an array of shape {shape}.") from error
    if known is not None and np.ndim(np.asarray(mean)) < 2:
        known[1:] = 0
    if given is None:
        raise InputError("Cokriging needs a model. Give one, or fit it with st.fit.")
    return Fit("fixed", with_attributes_of(study, given), model_for(given, data), known)


def load(path: PathLike, *, covariates: Mapping[str, Raster | FieldSource] | None = None) -> Fit:
    """Read a fit that ``Fit.save`` or ``stlcm fit`` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path
    covariates : dict, optional
        Rasters of the fit's covariates, to be sampled at any target. The file holds their values at the stations alone.

    Returns
    -------
    Fit
    """
    state = storage.load(path)
    if covariates:
        state = replace(state, study=replace(state.study, data=holding(state.data, covariates)))
    return Fit.of(state)
