"""What a covariance model shows of the measurements: each result is judged by its prediction from all the others."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_stlcm.adaptation.noisy_series import series_noise
from bayes_stlcm.adaptation.propagation import Cavities, needs_propagation, propagated
from bayes_stlcm.adaptation.wild_values import Verdict, judged, unclustered, with_lasting_peaks
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.solvers.solver import Solver

# A tail that is thinned to this share weighs down only errors beyond some 5 sds. Every likelihood does that much, since
# a spike shows for what it is only once it has stopped spoiling its neighbours' predictions.
FAR_TAIL = 1e-4
CLEAR = 1.5  # standard errors of gain, from which all of a tail is taken as noise
TRIAL_SWEEPS = 2


def updated(
    study: Study, solver: Solver, model: LCM, coefficients: np.ndarray, parts: Collection[str], learn: bool = True
) -> Study:
    """``study`` after one step of expectation propagation.

    The "faults" and the "noise" among ``parts`` are judged anew, and "tails" tries those that the noise lacks so far.
    Unless ``learn``, the noise's tails stay as they are.
    """
    judging = bool({"faults", "tails"} & set(parts))
    if not (judging or "noise" in parts or needs_propagation(study)):
        return study
    cavities_of = partial(Cavities.of, solver=solver, model=model, coefficients=coefficients)
    cavities = cavities_of(study)
    if judging:
        verdict = judged(study, cavities, "faults" in parts, learn)
        shares = np.array([float(bool(family.tail)) for family in study.observation.families])
        if learn and "tails" in parts:
            shares = np.maximum(shares, _noise_shares(study, cavities, verdict, cavities_of))
        weighing = _with_tails(study, verdict.tails, np.maximum(shares, FAR_TAIL))
        pseudo = propagated(weighing, cavities, verdict.fault, verdict.variance).pseudo
        new = replace(_with_tails(study, verdict.tails, shares) if learn else study, learned=pseudo)
        new = with_lasting_peaks(new)
    else:
        new = propagated(study, cavities, study.pseudo.fault, None)
    if "noise" in parts:
        sound = (study.pseudo.fault == Fault.NONE) & (new.pseudo.fault == Fault.NONE)
        errors = study.working.values - cavities.mean
        noise = series_noise(study, errors, cavities.variance + study.pseudo.variance, sound)
        new = replace(new, observation=replace(new.observation, noise=noise))
    return new


def _with_tails(study: Study, tails: Sequence[Tail], shares: np.ndarray) -> Study:
    families = zip(study.observation.families, tails, shares, strict=True)
    thinned = tuple(replace(family, tail=tail.thinned(share)) for family, tail, share in families)
    return replace(study, observation=replace(study.observation, families=thinned))


def _noise_shares(
    study: Study, cavities: Cavities, verdict: Verdict, cavities_of: Callable[[Study], Cavities]
) -> np.ndarray:
    """For each variable, the share (p,) of its errors' tail that is the noise's and not the field's.

    Wild noise strikes one value at a time, and says nothing of the others. So its errors do not cluster, and weighing
    it down predicts the other values better. A sharp peak of the field is no noise, and must keep its weight.
    """
    has_tail = np.array([bool(tail) for tail in verdict.tails])
    shares = has_tail * unclustered(study, cavities, verdict)
    if not shares.any():
        return shares
    trial, tried = _with_tails(study, verdict.tails, shares), cavities
    for _ in range(TRIAL_SWEEPS):
        trial = propagated(trial, tried, verdict.fault, verdict.variance)
        tried = cavities_of(trial)
    gains = (np.abs(study.plain - cavities.mean) - np.abs(study.plain - tried.mean)) / np.sqrt(verdict.variance)
    gains *= study.exact & (verdict.fault == Fault.NONE)
    variable = study.results.variable
    gain = np.bincount(variable, gains)
    standard_error = np.sqrt(np.bincount(variable, gains**2))
    clearness = np.divide(gain, CLEAR * standard_error, out=np.zeros(gain.size), where=gain > 0)
    return shares * np.minimum(clearness, 1)[: shares.size]
