"""The automatic classical fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_stlcm.classical.cycles import StationCycles, cycle_model, remove_cycles
from bayes_stlcm.classical.diagonalization import complete_classes, diagonalization_procedure
from bayes_stlcm.classical.integrated import integrated_procedure
from bayes_stlcm.classical.lags import default_time_lags, widening_edges
from bayes_stlcm.classical.marginal import marginal_procedure, starting_basics
from bayes_stlcm.classical.nugget import FLOOR, with_station_effects, with_white_noise
from bayes_stlcm.classical.refinement import refine_model
from bayes_stlcm.classical.result import ClassicalResult, Steps
from bayes_stlcm.classical.safeguard import blended, own_shares
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.classical.selection import choose_shapes, simplest_good, with_layers, without_idle_basics
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.covariance.basics import Basic
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.depth import refuse_depth
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Censored
from bayes_stlcm.data.trend import HARMONICS
from bayes_stlcm.errors import InputError

PROCEDURES = ("auto", "marginal", "diagonalization")
BASICS = ("product-sum", "integrated")
MIN_SHARED = 4  # stations; a cross variogram on fewer says less than a pseudo-cross variogram on all
MARGINAL_WEIGHT = 4.0
OWN_SCALES = 2  # in the model of one variable alone


class _Options(NamedTuple):
    procedure: str
    basics: str
    scales: int | None
    cycles: Sequence[float]
    refine: bool
    separate: bool
    white_noise: float


def fitting_variogram(data: Data, cycles: Sequence[float] = ()) -> xr.Dataset:
    """The sample variograms that ``fit_classical`` uses by default.

    Classes widen away from the origin, the interaction is included, and a ``weight`` takes the place of
    the pair count N in the fit: √N, since pairs share their values, and four times that on the marginals,
    which alone show the k2 and k3 terms. Pairs that are apart both in space and in depth fill many classes, so
    each of these has a share of its weight: one over the number of lags in depth.
    """
    lags = None
    if len(cycles) and data.lattice is not None:  # widening lags would step over a cosine's troughs
        last = min(2 * max(cycles), data.span / 2) / data.step
        own = np.append(np.linspace(0, last, 25), default_time_lags(data) / data.step)
        lags = data.step * np.unique(np.round(own))
    edges = widening_edges(data)
    variogram = sample_variogram(data, space_edges=edges, time_lags=lags, min_shared=MIN_SHARED, interaction=True)
    across, down = variogram["space_lag"] > 0, variogram.get("depth_lag", xr.DataArray(0)) > 0
    marginal = (variogram["time_lag"] == 0) | ~(across | down)
    weight = variogram["pairs"] ** 0.5 * xr.where(marginal, MARGINAL_WEIGHT, 1)
    return variogram.assign(weight=weight / xr.where(across & down, down.sum(), 1))


def require_fittable(data: Data, sample: Sample, model: LCM | None) -> None:
    """Refuse a variogram whose depth is not that of ``data``, and a ``model`` with coordinates that it cannot show."""
    if sample.depth != data.frame.depth:
        raise InputError("The variogram and the data differ in their depth. Give the whole variogram of the same data.")
    if sample.depth and model is not None and (further := data.attributes_among(model.attributes)):
        raise InputError(
            f"The model takes {', '.join(further)} as coordinates beside depth, and variograms have no lags in these. "
            'Leave them out of the model, fit it with method="bayes", or cokrige with it as it is by st.krige.'
        )


def fit_classical(
    data: Data,
    *,
    procedure: str = "auto",
    basics: str = "product-sum",
    model: LCM | None = None,
    refine: bool = True,
    separate: bool = False,
    variogram: xr.Dataset | None = None,
    periods: Sequence[float] = (),
    harmonics: int = HARMONICS,
    scales: int | None = None,
    cycles: Sequence[float] = (),
    white_noise: float = FLOOR,
) -> ClassicalResult:
    """Fit a space-time LCM to sample variograms, without randomness.

    Parameters
    ----------
    data : Data
        On the working scale, without a regional trend. With depth, each basic gets a vertical range.
    procedure : {"auto", "marginal", "diagonalization"}
        "auto" runs those that the data allow and keeps the closest fit.
    basics : {"product-sum", "integrated"}
    model : LCM, optional
        The starting structure: its basics are used in place of the default ones.
    refine : bool
        Finish by weighted least squares over all parameters and the whole surfaces. Without ``model``, this
        also adds a basic for station effects, tries spherical and Gaussian structures, and, unless ``scales``
        is given, checks by cross-validation that no variable is predicted worse than alone.
    separate : bool
        Give each term of a basic its own B, of shape (3, p, p). Needs ``refine``.
    variogram : xarray.Dataset, optional
        Of ``data``, from ``sample_variogram``. By default ``fitting_variogram(data)``.
    periods : sequence of float
        In time steps. Each station's own cycle is removed before fitting, and returns as a product basic.
    harmonics : int
        The number of harmonics of each period.
    scales : int, optional
        The number of basics besides the nugget (at most, for diagonalization). By default it is chosen.
    cycles : sequence of float
        In the data's time unit: periods of cosines to nest in the temporal marginals, as the 2003 paper does.
    white_noise : float
        The least white noise, as a share of each variable's least sample variogram.

    Returns
    -------
    ClassicalResult
    """
    _check_options(procedure, basics, refine, separate, white_noise, cycles)
    if basics == "integrated":
        refuse_depth(data, "The integrated basics", 'Use basics="product-sum".')
    censored, data = len(data.censored), _exact(data)
    shown = fitting_variogram(data, cycles) if variogram is None else variogram
    shown_sample = Sample.of(shown)
    if shown_sample.variables != data.variables:
        raise InputError(f"The variogram is not of {', '.join(data.variables)}. Compute it from the same data.")
    residuals, found = remove_cycles(data, tuple(periods), harmonics)
    variogram = _on_same_classes(residuals, shown) if found else shown
    sample, given = Sample.of(variogram), None
    require_fittable(data, shown_sample, model)
    if model is not None:
        model.require_dimension(data.dimension)
        given = model.in_units(*sample.units).basics
    options = _Options(procedure, basics, scales, cycles, refine, separate, white_noise)
    best, steps, final, notes = _fit_variogram(variogram, given, options)
    if refine and not given and scales is None and len(data.variables) > 1 and len(data.station_xy) >= MIN_SHARED:
        final = _safeguarded(final, residuals, variogram, options, steps, notes)
    if censored:
        notes.append(f"{censored:,} results beyond a limit are not in the variograms; the Bayesian fit uses them")
    if found:
        steps = {"cycles": found, "residual variogram": variogram, **steps, "residual model": final}
        final = _with_cycles(final, data, found, notes)
    return ClassicalResult(final, shown, best + (", refined" if refine else ""), steps, tuple(notes))


def _fit_variogram(
    variogram: xr.Dataset, given: Sequence[Basic] | None, options: _Options
) -> tuple[str, Steps, LCM, list[str]]:
    """The best procedure's name, its steps, its model and the notes."""
    procedure, basics, scales, cycles, refine, separate, white_noise = options
    sample = Sample.of(variogram)
    candidates: dict[str, tuple[Steps, LCM]] = {}
    for name, count in _plan(variogram, procedure, basics, scales, given):
        tried = [fitted for _, fitted in candidates.values()]
        if name == "marginal" and len(tried) > 1 and simplest_good(sample.losses(tried)) < len(tried) - 1:
            continue  # the last scale added nothing
        steps, fitted = _run(variogram, name, given, count, cycles)
        if basics == "integrated":
            steps |= integrated_procedure(fitted, variogram)
            fitted = steps["integrated"]
        if refine:
            start = fitted if given else with_station_effects(fitted, variogram)
            fitted = steps["refined"] = refine_model(start, variogram)
        candidates[f"{name} procedure" + ("" if given else f", {count} scale{'s' * (count > 1)}")] = steps, fitted
    losses = sample.losses([fitted for _, fitted in candidates.values()])
    best = list(candidates)[simplest_good(losses)]
    steps, fitted = candidates[best]
    steps["losses"] = dict(zip(candidates, losses, strict=True))
    if refine and not given:
        if sample.depth:
            fitted = steps["layers"] = with_layers(fitted, variogram)
        fitted = steps["shapes"] = choose_shapes(without_idle_basics(fitted, variogram), variogram)
    if separate:
        fitted = steps["separate"] = refine_model(fitted, variogram, separate=True)
    final, notes = with_white_noise(fitted, variogram, white_noise), _notes(variogram, steps)
    if final is not fitted:
        notes.append(f"white noise raised to {white_noise:.1%} of each variable's least sample variogram")
    return best, steps, final, notes


def _safeguarded(
    model: LCM, data: Data, variogram: xr.Dataset, options: _Options, steps: Steps, notes: list[str]
) -> LCM:
    """``model``, with a share of its own model for each variable that it predicts worse than that does."""
    own, quick = {}, options._replace(procedure="marginal", scales=OWN_SCALES, separate=False)
    for a, name in enumerate(data.variables):
        if np.unique(data.station[data.variable == a]).size >= MIN_SHARED:
            with suppress(InputError):  # the given classes may hold no pair of this variable
                own[name] = _fit_variogram(variogram.isel(variable=[a], variable_2=[a]), None, quick)[2]
    table = steps["safeguard"] = own_shares(data, model, own)
    for name, row in table[table["share"] > 0].iterrows():
        notes.append(
            f"with stations left out, the shared basics predicted {name} {row['joint'] - 1:.0%} worse than alone, "
            f"so {row['share']:.0%} of its variance is in basics of its own"
        )
    return blended(model, own, table["share"])


def _check_options(
    procedure: str, basics: str, refine: bool, separate: bool, white_noise: float, cycles: Sequence[float]
) -> None:
    for name, value, known in (("procedure", procedure, PROCEDURES), ("basics", basics, BASICS)):
        if value not in known:
            raise InputError(f"Unknown {name} {value!r}. Use one of {', '.join(known)}.")
    if separate and not refine:
        raise InputError("A separate B for each term comes from the refinement. Leave refine on.")
    if not 0 < white_noise <= 1:
        raise InputError(f"white_noise is {white_noise}. Give a share above 0 and at most 1.")
    if not all(0 < period < np.inf for period in cycles):
        raise InputError(f"cycles is {cycles}. Give positive periods, in the data's time unit.")


def _exact(data: Data) -> Data:
    """Without the censored results, and without the stations that have no others."""
    return replace(data, censored=Censored()).subset(np.arange(len(data))) if data.censored else data


def _on_same_classes(data: Data, variogram: xr.Dataset) -> xr.Dataset:
    names = ("space_edges", "time_tolerance", "direction", "angle_tolerance", "min_shared")
    options = {name: variogram.attrs[name] for name in names if name in variogram.attrs}
    lags = variogram["time_lag"].values
    same = sample_variogram(data, time_lags=lags, interaction="interaction" in variogram, **options)
    return same.assign(weight=variogram["weight"]) if "weight" in variogram else same


def _plan(
    variogram: xr.Dataset, procedure: str, basics: str, scales: int | None, given: Sequence[Basic] | None
) -> list[tuple[str, int]]:
    """The procedures to try with their numbers of scales, simplest first."""
    most = 2 if basics == "integrated" else 3  # an integrated basic spans several scales itself
    counts = [scales] if scales is not None else [most] if given else list(range(1, most + 1))
    plan = [("marginal", count) for count in counts if procedure != "diagonalization"]
    possible = variogram.sizes["variable"] > 1 and complete_classes(variogram).sum() >= 10 and not given
    if procedure == "diagonalization" or (procedure == "auto" and possible):
        plan.append(("diagonalization", counts[-1]))
    return plan


def _run(
    variogram: xr.Dataset, procedure: str, given: Sequence[Basic] | None, scales: int, cycles: Sequence[float]
) -> tuple[Steps, LCM]:
    start = starting_basics(variogram, scales, cycles)
    if procedure == "marginal":
        models = marginal_procedure(variogram, given or start)
        return {"start": given or start, **models}, models["cross"]
    found = diagonalization_procedure(variogram, given, scales, cycles)
    return found, found["admissible"]


def _with_cycles(model: LCM, data: Data, found: dict[float, StationCycles], notes: list[str]) -> LCM:
    for period, cycles in found.items():
        extra = cycle_model(data, cycles)
        if extra is None:
            notes.append(f"too few stations cover the period {period:g} to show how its cycle varies in space")
            continue
        matrices = [*model.coregionalization, *extra.coregionalization]
        model = replace(model, basics=[*model.basics, *extra.basics], coregionalization=matrices)
        notes.append(f"basic {len(matrices)} is the stations' cycle of {period:g} steps, from {cycles.method}")
    return model


def _notes(variogram: xr.Dataset, steps: Steps) -> list[str]:
    sample, notes = Sample.of(variogram), []
    if "diagonalization" in steps:
        found = steps["diagonalization"]
        notes.append(f"diagonality {found.diagonality:.4f} after rotation, {found.diagonality_before:.4f} before")
    for j, size in enumerate(steps.get("repairs", ()), 1):
        if size > 1e-12:
            stage = " before the refinement" if "refined" in steps else ""
            notes.append(f"negative eigenvalues of B of basic {j} set to zero{stage}: a change of {size:.2%}")
    for a, b in zip(*np.nonzero(np.triu(sample.pseudo)), strict=True):
        names = f"{sample.variables[a]} and {sample.variables[b]}"
        notes.append(f"{names} share too few stations, so their link comes from a pseudo-cross variogram")
    for axis, seen in (
        ("space", sample.has_space),
        ("time", sample.has_time),
        ("depth", sample.has_depth or not sample.depth),
    ):
        if not seen:
            notes.append(f"no pairs are apart in {axis}: the ranges in {axis} are placeholders, not estimates")
    if sample.has_depth and not sample.layer[sample.column == 0].any():
        notes.append("no station has two depths, so the vertical ranges rest on pairs of different stations")
    if variogram.attrs.get("thinning", "none") != "none":
        notes.append(f"the variograms use {variogram.attrs['thinning']}")
    return notes
