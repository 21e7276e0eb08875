"""What a fit learns from the data once its parameters are known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayes_stlcm.adaptation.elsewhere import with_errors_elsewhere
from bayes_stlcm.adaptation.level_shifts import has_series
from bayes_stlcm.adaptation.propagation import needs_propagation
from bayes_stlcm.adaptation.report import adapted_lines
from bayes_stlcm.adaptation.start import set_aside, with_other_data
from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.adaptation.wild_values import with_witnesses
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.carrying import lengthened_ties, same_series, with_pseudo_values_of
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.solvers.average import average_model
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.solver import Solver

Fitted = TypeVar("Fitted", bound=State)
SWEEPS, JUDGING_SWEEPS = 6, 3  # for the pseudo-values of other data; the last of them also judge the wild values
WARM_SWEEPS = 2  # before the one that judges, where all but a few pseudo-values have settled
LONG_RECORD = 50_000  # values; fewer are conditioned afresh in about a second
FEW_CHANGES = 0.02  # of the results: a week of a year


def conditioned(fit: Fitted, data: Data | None = None, gaps: bool = True) -> Fitted:
    """``fit`` with the scale and the departures of its own data; or of other ``data``, with their faults too.

    The departures serve only to fill ``gaps``, and are otherwise not learned.
    """
    if data is None:
        return _conditioned(fit, fit.study, (), gaps)
    judging = [False] * (SWEEPS - JUDGING_SWEEPS) + [True] * JUDGING_SWEEPS
    return _conditioned(fit, with_other_data(fit.study, data, fit.parts), judging, gaps)


def continued(fit: Fitted, data: Data, changed: float) -> Fitted:
    """``conditioned``, for ``data`` that differ from the fit's in the share ``changed`` of their results.

    A long record that has changed little goes on from its pseudo-values, and keeps its ties and its errors at new
    places until the changes add up.
    """
    if len(data) < LONG_RECORD or changed > FEW_CHANGES:
        return conditioned(fit, data)
    study = with_pseudo_values_of(with_other_data(fit.study, data, fit.parts), fit.study)
    warm_sweeps = WARM_SWEEPS if needs_propagation(study) else 0
    judging = [False] * warm_sweeps + [True]
    since = fit.report.get("changed_since_ties", 0.0) + changed
    keeps_ties = since <= FEW_CHANGES and fit.ties is not None and same_series(study.results, fit.study.results)
    found = _conditioned(fit, study, judging, True, keeps_ties)
    return replace(found, report={**found.report, "changed_since_ties": since}) if keeps_ties else found


def central(fit: State) -> tuple[LCM, np.ndarray]:
    """The model that stands for the fit, and the coefficients (J, p) of its trend."""
    model = draws.centre(fit)
    coefficients = draws.ensemble(fit, model).coefficients
    return model, fit.study.least_squares() if coefficients is None else np.mean(coefficients, axis=0)


def _conditioned(fit: Fitted, study: Study, judging: Sequence[bool], gaps: bool, keeps_ties: bool = False) -> Fitted:
    """``fit`` with ``study``, after a sweep over its pseudo-values for each entry of ``judging``."""
    parts = fit.parts
    if study is not fit.study:  # what was computed for each of the old results is void
        fit = replace(
            fit, groups={name: group for name, group in fit.groups.items() if "observation" not in group.dims}
        )
    if not parts and not needs_propagation(study):
        return replace(fit, study=study)
    model, coefficients = central(fit)
    solver = choose_solver(study, model)
    scale = departures = None
    with serial_blas():
        for judges in judging:
            judged = parts & {"faults", "tails"} if judges else ()
            study = updated(study, solver, model, coefficients, judged, learn=False)
        study = with_witnesses(study)
        if "scale" in parts:
            scale = _scale(fit, study, solver, model, coefficients, keeps_ties)
        if keeps_ties:
            departures = lengthened_ties(fit, study, model, scale)
        if gaps and departures is None and parts & {"scale", "departures"}:
            departures = solver.departures(model, study.conditions.less(coefficients), parts)
    lines = adapted_lines(study, scale, departures)
    if "departures" in parts and solver.against_departures and has_series(study.results):
        lines.append(f"gaps are filled without the stations' own ties and spells: {solver.against_departures}")
    report = {**fit.report, "adapted": [*lines, *solver.limit.notes]}
    report.pop("changed_since_ties", None)
    return replace(fit, study=study, scale=scale, ties=departures, report=report)


def _scale(
    fit: State, study: Study, solver: Solver, model: LCM, coefficients: np.ndarray, keeps_places: bool
) -> Scale | None:
    """The size of the errors in time and at new places, if it is not the model's."""
    gaussian = np.array([family.gaussian for family in study.observation.fields])[study.results.variable]
    if not gaussian.any():
        return None
    residuals = study.conditions.less(coefficients)
    scale = Scale.learn(study.results, _contrasts(solver, model, residuals), gaussian & (study.fault == Fault.NONE))
    if scale is None:
        return None
    if keeps_places and (old := fit.scale):
        return replace(scale, elsewhere=old.elsewhere, elsewhere_doubt=old.elsewhere_doubt, by_level=old.by_level)
    # Predictions have the variances of the mean covariance. Scaled as if they had the centre's, they would be too wide.
    ensemble = draws.ensemble(fit, model)
    predicting = average_model(ensemble, study.results) if ensemble.draw and ensemble.averaged else model
    mean, variance = solver.without_station(predicting, residuals)
    scale = with_errors_elsewhere(scale, study, study.mean(coefficients) + mean, variance)
    return scale if scale.matters else None


def _contrasts(solver: Solver, model: LCM, residuals: Observed) -> np.ndarray:
    """Standardized errors (n,), whose sizes show the calm and the wild spells.

    With depth they are those of whole stations. The values above and below would give each value away, and what is
    left of it shows the kinks of a profile, which say little of a map's errors.
    """
    if solver.layout.frame.depth is None or len(solver.layout.station_xy) < 2:
        return solver.contrasts(model, residuals)
    mean, variance = solver.without_station(model, residuals)
    return (residuals.values - mean) / np.sqrt(variance + residuals.own_noise)


def with_all_results(fit: Fitted) -> Fitted:
    """``fit`` with any censored results that it left out as results of no weight, so that they can be scored."""
    study = fit.study
    if study.observation.intervals or not fit.data.censored:
        return fit
    study = replace(study, observation=replace(study.observation, intervals=True))
    return replace(fit, study=set_aside(study, study.censored.astype(np.int8)))
