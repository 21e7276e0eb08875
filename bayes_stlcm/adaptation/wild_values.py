"""The tail of each variable's errors, the values that are improbable even under it, and those that others confirm."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_stlcm.adaptation.propagation import Cavities
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.pseudo_values import Fault, PseudoValues
from bayes_stlcm.observation.scale import FEWEST_TIMES, spell_variance
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.tails import LEAST_CORE, Tail

FEWEST = 20  # values of a variable that can show which of them are wild
BASELINE = 25  # values of a series that set its usual level
WITNESSES = 8  # the nearest stations that may see a peak
UNUSUAL = 2.5  # robust sds from its usual level, at which a series begins to show a peak
SAME_LOGGER = 8.0  # robust sds: the most that another variable at the same station counts, as they may fail together
CLUSTERED = 0.02  # a correlation of sizes; the networks of air quality and weather that were tried show 0.04 to 0.16
NORMAL_MAD = 0.6745


class Verdict(NamedTuple):
    """The tail of each variable's errors; and for each result (n,), an ordinary error's variance and its ``Fault``."""

    tails: list[Tail]
    variance: np.ndarray
    fault: np.ndarray


def judged(study: Study, cavities: Cavities, faults: bool, learn: bool) -> Verdict:
    """From each result's prediction by all the others.

    A tail is found where there is none, or where all are to ``learn``. With ``faults``, the spikes are found anew.
    """
    results = study.results
    errors = study.plain - cavities.mean
    variance = cavities.variance
    fault = study.pseudo.fault.copy()
    if faults:
        fault[fault == Fault.SPIKE] = Fault.NONE
    candidates = study.of_family(Continuous) & ~study.censored & (fault == Fault.NONE)
    usable = candidates & study.exact
    local = _local_variance(study, errors, variance, usable)
    tails = [family.tail for family in study.observation.families]
    spikes = np.zeros(len(results), dtype=bool)
    for a, tail in enumerate(tails):
        of_variable = results.variable == a
        shown = usable & of_variable
        if shown.sum() < FEWEST:
            continue
        standardized = errors[shown] / np.sqrt(local[shown])
        if learn or not tail:
            tail = Tail.learn(standardized, float(np.median(variance[shown]) * np.mean(local[shown] / variance[shown])))
        tails[a] = tail
        local[of_variable] *= tail.core(standardized) ** 2
        # A value on a bound is wrong only if the field lies well on the other side.
        rows = np.flatnonzero(candidates & of_variable & (study.side * errors >= 0))
        spikes[rows] = tail.fault_chance(errors[rows] / np.sqrt(local[rows])) > 0.5
    if faults and spikes.any():
        # A spike spoils its neighbours' predictions too, but their own values are ordinary.
        stands_out = anomalies(replace(results, values=study.plain)) * np.sign(errors) > 2
        fault[spikes & stands_out] = Fault.SPIKE
    return Verdict(tails, np.where(usable, local, variance), fault)


def _local_variance(study: Study, errors: np.ndarray, variance: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The ``variance`` (n,) as each series and each spell show it: a noisy sensor or a storm is no heavy tail."""
    results = study.results
    sizes = np.abs(errors) / np.sqrt(variance)
    sd = np.ones(len(results))
    for group in (results.variable, results.series):
        # The mean size, drawn towards that of the wider group. A wild error counts as 3 sds.
        counted = np.minimum(sizes / sd, 3) / np.sqrt(2 / np.pi) * usable
        sd *= ((np.bincount(group, counted) + FEWEST) / (np.bincount(group, usable) + FEWEST))[group]
    relative = sd**2 * spell_variance(results, (sizes / sd) ** 2, usable)
    # An instrument that rounds shows an error of one step without any fault.
    half_step = np.array([warp.resolution for warp in study.transforms])[results.variable] / 2
    slopes = np.exp(np.where(usable, study.observation.log_slopes(results), 0))
    return np.maximum(variance * np.maximum(relative, LEAST_CORE**2), (half_step * slopes) ** 2)


def unclustered(study: Study, cavities: Cavities, verdict: Verdict) -> np.ndarray:
    """For each variable (p,): 1 if large errors come alone, falling to 0 where they follow each other in a series.

    The measure is the correlation of the errors' sizes two values apart, since a spike spoils the very next one.
    """
    results = study.results
    order = np.lexsort((results.t, results.series))
    sizes = np.minimum(np.abs(study.plain - cavities.mean) / np.sqrt(verdict.variance), 4)
    usable = study.exact & (verdict.fault == Fault.NONE)
    first, second = order[:-2], order[2:]
    paired = usable[first] & usable[second] & (results.series[first] == results.series[second])
    found = np.ones(len(verdict.tails))
    for a in range(found.size):
        pairs = paired & (results.variable[first] == a)
        if pairs.sum() >= FEWEST and np.ptp(sizes[first[pairs]]) and np.ptp(sizes[second[pairs]]):
            correlation = np.corrcoef(sizes[first[pairs]], sizes[second[pairs]])[0, 1]
            beyond_chance = correlation - 2 / np.sqrt(pairs.sum())
            found[a] = np.clip(1 - beyond_chance / CLUSTERED, 0, 1)
    return found


def anomalies(data: Data) -> np.ndarray:
    """Each value less its series' level about that time, in robust sds of its variable; shape (n,)."""
    table = pd.DataFrame({"series": data.series, "t": data.t, "value": data.values}).sort_values(["series", "t"])
    level = table.groupby("series")["value"].rolling(BASELINE, 5, center=True).median().droplevel(0).sort_index()
    overall = pd.Series(data.values).groupby(data.variable).transform("median")
    deviation = data.values - level.fillna(overall)
    sizes = deviation.abs().groupby(data.variable)
    sd = np.maximum(sizes.transform("median") / NORMAL_MAD, sizes.transform("quantile", 0.95) / 2)
    # In a variable that nearly never leaves its level, whatever does is as unusual as rounding allows.
    least_sd = np.spacing(np.abs(data.values).max() or 1.0)
    return (deviation / sd.clip(least_sd)).to_numpy()


def with_witnesses(study: Study) -> Study:
    """``study`` with each wild value marked by how far other instruments confirm it.

    The peaks of a variable whose noise has no tail are the field's, and there only a suspect needs witnesses.
    """
    pseudo = _witnessed(study)
    if pseudo.witnessed is None:
        return study
    peaks = _of_field(study) & (pseudo.variance > 0)
    return replace(study, learned=replace(pseudo, witnessed=np.where(peaks, 1, pseudo.witnessed)))


def _of_field(study: Study) -> np.ndarray:
    """Where a result (n,) is a measured value that is no suspect, of a variable whose noise has no tail."""
    no_tail = np.array([not family.tail for family in study.observation.fields])[study.results.variable]
    return no_tail & study.of_family(Continuous) & study.exact & (study.pseudo.fault == Fault.NONE)


def _witnessed(study: Study) -> PseudoValues:
    """The pseudo-values, with how far other instruments confirm each wild one, if there are any.

    The support is the sum of the two largest anomalies of the same sign nearby, within a time step. It confirms the
    value more and more as it grows from a quarter to a half of the value's own anomaly, whatever its height.
    """
    pseudo = study.pseudo
    sound = np.isin(pseudo.fault, [Fault.NONE, Fault.SPIKE]) & study.of_family(Continuous) & ~study.censored
    wild = sound & (pseudo.variance > 0) & study.exact
    if not wild.any():
        return pseudo
    results = study.results
    anomaly = anomalies(replace(results, values=study.plain)) * sound
    witnessed = np.zeros(len(results))
    for a in np.unique(results.variable[wild]):
        rows = np.flatnonzero(wild & (results.variable == a) & (np.abs(anomaly) > UNUSUAL))
        stations = _support(results, anomaly, rows, np.flatnonzero(results.variable == a), at_station=False)
        variables = _support(results, anomaly, rows, np.flatnonzero(results.variable != a), at_station=True)
        support = stations + np.minimum(variables, SAME_LOGGER)
        witnessed[rows] = np.clip(4 * support / np.abs(anomaly[rows]) - 1, 0, 1)
    return replace(pseudo, witnessed=witnessed)


def with_lasting_peaks(study: Study) -> Study:
    """``study`` where the likelihood weighs down only lone peaks, if the record has depth or is too short for spells.

    A long record's peaks are events, and the scale in time widens the errors while they last. Those of a survey are
    the field itself, and so are the steps of a profile. Parameters that left them out would be too sure everywhere.
    """
    results = study.results
    if np.unique(results.t).size >= FEWEST_TIMES and results.frame.depth is None:
        return study
    pseudo = _witnessed(study)
    if pseudo.witnessed is None:
        return study
    ordinary = np.abs(anomalies(replace(results, values=study.plain))) <= UNUSUAL
    witnessed = _of_field(study) * np.where(ordinary, 1, pseudo.witnessed)
    return replace(study, learned=replace(pseudo, witnessed=witnessed).for_maps())


def _support(results: Data, anomaly: np.ndarray, rows: np.ndarray, others: np.ndarray, at_station: bool) -> np.ndarray:
    """That of the ``others`` for each of the ``rows``: those at its own station, or those at the nearest other ones."""
    if not rows.size or not others.size:
        return np.zeros(rows.size)
    # In these coordinates, all values of one time are nearer to each other than to those of the next.
    points = np.column_stack([results.evened()[results.site] / results.extent, 2 * results.t / results.step])
    tree = KDTree(points[others])
    nearest = list(range(1, min(WITNESSES + 1, others.size) + 1))
    support = np.zeros(rows.size)
    for steps in (-1, 0, 1):
        later = np.append(np.zeros(results.xy.shape[1]), 2 * steps)
        near = others[tree.query(points[rows] + later, nearest)[1]]
        in_time = np.abs(results.t[near] - results.t[rows, None]) <= 1.01 * results.step
        in_place = (results.site[near] == results.site[rows, None]) == at_station
        seen = anomaly[near] * np.sign(anomaly[rows, None]) * (in_time & in_place)
        seen *= np.clip(seen - UNUSUAL, 0, 1)
        support = np.maximum(support, np.sort(seen, axis=1)[:, -2:].sum(axis=1))
    return support
