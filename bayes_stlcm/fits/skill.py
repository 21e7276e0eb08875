"""A fit's check of itself at left-out stations: its errors beside those of inverse distance, and any shifts."""

import warnings
from dataclasses import replace

import numpy as np

from bayes_stlcm.adaptation.level_shifts import has_series, shifted_stations
from bayes_stlcm.classical.inverse_distance import time_slots, weighted_means
from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import FitWarning
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.families import Count
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.choice import choose_solver

SAMPLE = 4000  # values of each variable that are scored
FEWEST_STATIONS = 5  # with fewer, one station's offset decides the ratio
CLEARLY_WORSE = 1.2


def with_skill(fit: State) -> State:
    """``fit`` with its ``error_ratios`` in its report, and a warning of any variable that it predicts clearly worse."""
    if not (sound := _sound_rows(fit.study)):
        return replace(fit, report={**fit.report, "error_ratios": {}, "warnings": list(fit.report.get("warnings", ()))})
    mean, variance = _left_out(fit)
    ratios = error_ratios(fit.study, sound, mean, variance)
    messages = list(fit.report.get("warnings", ()))
    if worse := [f"{ratio:.3g} times for {name}" for name, ratio in ratios.items() if ratio > CLEARLY_WORSE]:
        messages.append(
            f"At left-out stations the fit's error is larger than that of inverse distance: {', '.join(worse)}. Its "
            "maps may be poor. Find the stations with st.cross_validate, and try transform=None or another model."
        )
        warnings.warn(messages[-1], FitWarning, stacklevel=5)
    shows_shifts = has_series(fit.study.results) and fit.data.frame.depth is None
    shifted = shifted_stations(fit.study, mean) if shows_shifts else {}
    notes = [
        f"{variable} seems to step or drift against the other stations at {listing(stations)}; see st.shifts"
        for variable, stations in shifted.items()
    ]
    checked = {"error_ratios": ratios, "warnings": messages, "notes": [*fit.report.get("notes", ()), *notes]}
    return replace(fit, report={**fit.report, **checked})


def _sound_rows(study: Study) -> dict[int, np.ndarray]:
    """Those that are no suspects, by variable. Directions, and variables with few stations, have none."""
    results = study.results
    sound = {
        a: np.flatnonzero((results.variable == a) & (study.fault == Fault.NONE))
        for a, family in enumerate(study.observation.families)
        if family.ordered
    }
    return {a: rows for a, rows in sound.items() if np.unique(results.station[rows]).size >= FEWEST_STATIONS}


def error_ratios(
    study: Study, sound: dict[int, np.ndarray], mean: np.ndarray, variance: np.ndarray
) -> dict[str, float]:
    """By variable, the RMSE of the fit's means over that of inverse squared distance, in the user's units.

    ``mean`` and ``variance`` (n,) predict each station from the others. Only the ``sound`` rows take part, and a
    prediction beyond a reporting limit counts as that limit.
    """
    results = study.results
    slotted = replace(results, t=time_slots(results))
    ratios = {}
    for a, rows in sound.items():
        family = study.observation.families[a]
        column = results.covariates[family.column] if family.column else np.full(len(results), np.nan)
        exposure = column if isinstance(family, Count) and family.column else np.ones(len(results))
        sample = np.random.default_rng(0).choice(rows.size, min(SAMPLE, rows.size), replace=False)
        scored = rows[sample]
        field = Mixture.of(family.warp, mean[None, scored], variance[None, scored])
        fitted = family.moments(Latent((field,), column[scored]))[0]
        rates = results.values[rows] / exposure[rows]
        plain = weighted_means(slotted.subset(rows), rates, sample) * exposure[scored]
        if plain_error := _error(study, scored, plain):
            ratios[study.data.variables[a]] = _error(study, scored, fitted) / plain_error
    return ratios


def _left_out(fit: State) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (n,) of each result without its station, on the working scale."""
    study, model = fit.study, draws.centre(fit)
    drawn = draws.ensemble(fit, model).coefficients
    coefficients = study.least_squares() if drawn is None else drawn.mean(axis=0)
    mean, variance = choose_solver(study, model).without_station(model, study.conditions.less(coefficients))
    return study.mean(coefficients) + mean, variance


def _error(study: Study, rows: np.ndarray, predicted: np.ndarray) -> float:
    """The root mean squared error of the results at ``rows``."""
    if study.censored.any():
        least, greatest = study.reporting_limits
        predicted = np.clip(predicted, least[rows], greatest[rows])
    return float(np.sqrt(np.mean((predicted - study.results.values[rows]) ** 2)))
