"""What a fit learns from the data once its parameters are known."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayes_stlcm.adaptation.elsewhere import with_errors_elsewhere
from bayes_stlcm.adaptation.propagation import needs_propagation
from bayes_stlcm.adaptation.report import adapted_lines
from bayes_stlcm.adaptation.start import set_aside, with_other_data
from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.adaptation.wild_values import with_witnesses
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.solver import Solver

Fitted = TypeVar("Fitted", bound=State)
SWEEPS, JUDGING_SWEEPS = 6, 3  # for the pseudo-values of other data; the last of them also judge the wild values


def conditioned(fit: Fitted, data: Data | None = None, gaps: bool = True) -> Fitted:
    """``fit`` with the scale and the departures of its own data; or of other ``data``, with their faults too.

    The departures serve only to fill ``gaps``, and are otherwise not learned.
    """
    parts = fit.parts
    study = fit.study if data is None else with_other_data(fit.study, data, parts)
    if data is not None:  # what was computed for each of the old results is void
        fit = replace(
            fit, groups={name: group for name, group in fit.groups.items() if "observation" not in group.dims}
        )
    if not parts and not needs_propagation(study):
        return replace(fit, study=study)
    model = draws.centre(fit)
    coefficients = np.mean(np.asarray(draws.ensemble(fit, model).coefficients), axis=0)
    solver = choose_solver(study, model)
    scale = departures = None
    with serial_blas():
        for left in range(0 if data is None else SWEEPS, 0, -1):
            judged = parts & {"faults", "tails"} if left <= JUDGING_SWEEPS else ()
            study = updated(study, solver, model, coefficients, judged, learn=False)
        study = with_witnesses(study)
        if "scale" in parts:
            scale = _scale(study, solver, model, coefficients)
        if gaps and parts & {"scale", "departures"}:
            departures = solver.departures(model, study.conditions.less(coefficients), parts)
    lines = adapted_lines(study, scale, departures)
    if "departures" in parts and solver.against_departures and _has_series(study):
        lines.append(f"gaps are filled without the stations' own ties and spells: {solver.against_departures}")
    report = {**fit.report, "adapted": [*lines, *solver.limit.notes]}
    return replace(fit, study=study, scale=scale, ties=departures, report=report)


def _has_series(study: Study) -> bool:
    """Whether the stations have records, with gaps to fill: ten values each, on average."""
    return len(study.results) >= 10 * len(study.results.xy)


def _scale(study: Study, solver: Solver, model: LCM, coefficients: np.ndarray) -> Scale | None:
    """The size of the errors in time and at new places, if it is not the model's."""
    gaussian = np.array([family.gaussian for family in study.observation.fields])[study.results.variable]
    if not gaussian.any():
        return None
    residuals = study.conditions.less(coefficients)
    scale = Scale.learn(study.results, solver.contrasts(model, residuals), gaussian & (study.fault == Fault.NONE))
    if scale is None:
        return None
    mean, variance = solver.without_station(model, residuals)
    scale = with_errors_elsewhere(scale, study, study.mean(coefficients) + mean, variance)
    return scale if scale.matters else None


def with_all_results(fit: Fitted) -> Fitted:
    """``fit`` with any censored results that it left out as results of no weight, so that they can be scored."""
    study = fit.study
    if study.observation.intervals or not fit.data.censored:
        return fit
    study = replace(study, observation=replace(study.observation, intervals=True))
    return replace(fit, study=set_aside(study, study.censored.astype(np.int8)))
