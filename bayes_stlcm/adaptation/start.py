"""A first study, before any covariance is known."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_stlcm.adaptation import screening
from bayes_stlcm.adaptation.marginals import bounds_of, first_warp, resolution_of
from bayes_stlcm.data.cycles import detected_cycles, has_trend
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.observation import Observation
from bayes_stlcm.observation.pseudo_values import IGNORED, Fault, PseudoValues
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.warps import Transform, Warp, by_variable_name

Bounds = Mapping[str, tuple[float | None, float | None]]
SKEWED = 0.75  # a lower power shows a variable that cannot be negative


def checked_bounds(bounds: Bounds | None, data: Data) -> list[tuple[float, float] | None]:
    """Each variable's given bounds, with infinite ends for None."""
    found: list[tuple[float, float] | None] = []
    for a, (name, given) in enumerate(zip(data.variables, by_variable_name(bounds or {}, data, "bounds"), strict=True)):
        if given is None:
            found.append(None)
            continue
        try:
            low, high = (
                default if end is None else float(end) for end, default in zip(given, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        values = data.values[data.variable == a]
        if not low < high or np.mean((values < low) | (values > high)) > 0.5:
            raise InputError(
                f"The bounds of {name} are {given!r}, and its values run from {values.min():g} to {values.max():g}. "
                "Give a lower and an upper bound in its units, with None for an open end."
            )
        found.append((low, high))
    return found


def _screened(study: Study, results: Data, exact: np.ndarray, parts: Collection[str]) -> np.ndarray:
    """The ``Fault`` (n,) of each of the ``results``, as far as it shows without a model."""
    if "faults" not in parts:
        return np.zeros(len(results), dtype=np.int8)
    fields = study.observation.fields
    exact = exact & np.array([family.gaussian for family in fields])[results.variable]
    amounts = exact & np.array([family.ordered for family in fields])[results.variable]
    tests = [screening.copies(results, exact), screening.stuck(results, exact), screening.gross(results, amounts)]
    fault = np.select(tests, [Fault.COPY, Fault.STUCK, Fault.SPIKE]).astype(np.int8)
    # If most of a variable looks faulty, it is just coarse.
    mostly_sound = np.bincount(results.variable, fault > 0) < 0.5 * np.bincount(results.variable)
    return fault * mostly_sound[results.variable]


def set_aside(study: Study, fault: np.ndarray) -> Study:
    """``study`` with first pseudo-values, which have no weight for the results that have a ``fault`` (n,)."""
    study = replace(study, learned=None)
    offset = np.zeros(fault.size)
    variance = study.pseudo.variance.copy()
    for a in np.unique(study.results.variable[fault > 0]):
        of_variable = study.results.variable == a
        sound = study.plain[of_variable & (fault == 0)]
        offset[of_variable & (fault > 0)] = np.median(sound)
        variance[of_variable & (fault > 0)] = IGNORED * sound.var()
    return replace(study, learned=PseudoValues(offset, variance, fault))


def with_other_data(study: Study, data: Data, parts: Collection[str]) -> Study:
    """The same way of measuring, and the same trend, for other ``data``."""
    other = replace(study, data=data, learned=None)
    if study.learned is None:
        return other
    return set_aside(other, _screened(other, other.results, ~other.censored, parts) * (other.side == 0))


def adapted(
    study: Study,
    parts: Collection[str],
    transforms: Sequence[Transform | None],
    bounds: Sequence[tuple[float, float] | None],
    harmonics: int | None,
) -> Study:
    """The plain ``study`` with what shows at first sight.

    ``transforms`` and ``bounds`` are None where the user left them open. With ``harmonics``, cycles are looked for.
    """
    families = study.observation.families
    intervals = "limits" in parts
    unwarped = Observation(tuple(replace(family, warp=Transform()) for family in families), intervals=intervals)
    results, side = unwarped.results(study.data)
    fault = _screened(study, results, side == 0, parts)
    explained = replace(results, covariates={name: results.covariates[name] for name in study.trend.covariates})
    found = list(families)
    for a, family in enumerate(families):
        if isinstance(family, Continuous):
            rows = (results.variable == a) & (fault == Fault.NONE)
            averaged = a in study.support.variables
            warp = _first_sight(explained.subset(rows), side[rows], parts, transforms[a], bounds[a], averaged)
            found[a] = replace(family, warp=warp)
    study = set_aside(replace(study, observation=Observation(tuple(found), intervals=intervals)), fault)
    return _with_mean(study, "trend" in parts and study.trend.origin is None, harmonics)


def _first_sight(
    results: Data,
    side: np.ndarray,
    parts: Collection[str],
    given: Warp | None,
    bounds: tuple[float, float] | None,
    averaged: bool,
) -> Warp:
    """The warp of one continuous variable, with its bounds and its rounding. It may be ``averaged`` over time.

    The covariates of ``results`` are those of the mean.
    """
    name = results.variables[results.variable[0]]
    values, exact = results.values, side == 0
    seek_bounds = bounds is None and "bounds" in parts
    find_bounds = partial(bounds_of, values[exact], values[side < 0], results.units.get(name, ""))
    low, high = find_bounds(skewed=False) if seek_bounds else bounds or (-np.inf, np.inf)
    if averaged and given is not None and not given.linear:
        raise InputError(f"{name} is a mean over time, which a transform would not keep. Fit it without one.")
    warp = given
    if given is None and "warp" in parts and not averaged:
        inside = exact & (values > low) & (values < high)
        warp = first_warp(replace(results, values=np.clip(values, low, high)), inside, list(results.covariates))
        if warp is not None and warp.power < SKEWED and seek_bounds:
            low, high = find_bounds(skewed=True)
    step = resolution_of(values[exact]) if "bounds" in parts and not averaged else 0.0
    return replace(warp or Transform(), lower=low, upper=high, resolution=step)


def _with_mean(study: Study, trend: bool, harmonics: int | None) -> Study:
    """``study`` with the cycles and the slope in time that stand out. Either may hide the other."""
    sloped = replace(study.trend, origin=float(study.results.t.mean()))
    trend &= np.unique(study.results.t).size > 2
    if harmonics is not None:
        level = replace(study, trend=sloped).residuals() if trend else study.working
        cycles = tuple(detected_cycles(level, harmonics))
        study, sloped = replace(study, trend=replace(study.trend, cycles=cycles)), replace(sloped, cycles=cycles)
    if not trend:
        return study
    # The slope is fitted together with the cycles, and then put back to be judged.
    both = replace(study, trend=sloped)
    coefficients = both.least_squares()
    coefficients[1 + len(sloped.covariates)] = 0
    return both if has_trend(replace(both.results, values=both.less(coefficients).values)) else study
