"""What a fit adapted to, in a user's words."""

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.pseudo_values import REASONS, Fault
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.lattice.departures import Departures, StationRecord


def suspects(study: Study) -> pd.DataFrame:
    """A row for each spike, stuck run and copied series."""
    results, series = study.results, study.results.series
    fault = study.fault * (results.variable < len(study.data.variables))
    order = np.lexsort((results.t, series))
    new_series = np.diff(series[order], prepend=-1) != 0
    new_fault = np.diff(fault[order], prepend=-1) != 0
    starts = np.flatnonzero(new_series | new_fault | (fault[order] == Fault.SPIKE))
    faulty = fault[order[starts]] != Fault.NONE
    counts = np.diff(starts, append=order.size)[faulty]
    first = order[starts[faulty]]
    last = order[starts[faulty] + counts - 1]
    return pd.DataFrame(
        {
            "station": np.array(results.stations, dtype=object)[results.site[first]],
            **{name: results.xy[results.site[first], 2] for name in results.frame.axes[2:]},
            "variable": np.array(results.variables, dtype=object)[results.variable[first]],
            "start": results.frame.clock.decode(results.t[first]),
            "end": results.frame.clock.decode(results.t[last]),
            "count": counts,
            "value": results.values[first],
            "reason": REASONS[fault[first]],
        }
    )


def departure_table(study: Study, model: LCM, departures: Departures | None) -> pd.DataFrame:
    """A row for each series, if the record departs from the ``model``."""
    data, frame = study.results, study.data.frame
    if departures is None:
        return pd.DataFrame(columns=["station", "variable", *frame.axes, "noise_ratio", "gain", "partner", "tie"])
    lattice = data.regular
    record = StationRecord(model.terms(reach_of(data.xy, data.t)), data, study.conditions.observed)
    assumed, actual = record.precisions(departures)
    # The variance of the error that the model's weights make under the record's own covariance.
    made = np.einsum("ij,ji->i", assumed, np.linalg.solve(actual, assumed)) / np.diag(assumed) ** 2
    ties = _partial_correlations(actual) - _partial_correlations(assumed)
    partner = np.abs(ties).argmax(axis=1)
    stations = np.array(data.stations, dtype=object)[lattice.site]
    variables = np.array(data.variables, dtype=object)[lattice.variable]
    coordinates = frame.unproject(data.xy)[lattice.site].T
    depths = np.array(["".join(f" at {depth:g}" for depth in place[2:]) for place in coordinates.T], dtype=object)
    return pd.DataFrame(
        {
            "station": stations,
            "variable": variables,
            **dict(zip(frame.axes, coordinates, strict=True)),
            "noise_ratio": np.sqrt(np.diag(assumed) / np.diag(actual)),
            "gain": 1 - 1 / (np.diag(actual) * made),
            "partner": (stations + " " + variables + depths)[partner],
            "tie": ties[np.arange(partner.size), partner],
        }
    )


def _partial_correlations(precision: np.ndarray) -> np.ndarray:
    return -precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))


def adapted_lines(study: Study, scale: Scale | None, departures: Departures | None) -> list[str]:
    """A line for each variable, and one for the network if it has ties of its own."""
    lines = []
    for a, (name, family) in enumerate(zip(study.data.variables, study.observation.families, strict=True)):
        words = [*family.words(), *_counts(study, a), *_sizes(scale, a)]
        lines.append(f"{name}: {'; '.join(words) or 'Gaussian as it stands'}")
    if departures is not None:
        found = {
            "ties": departures.weights.any(),
            "delays": departures.ties.imag.any(),
            "spells": (departures.scale != 1).any(),
        }
        lines.append(f"gaps are filled with the stations' own {', '.join(name for name in found if found[name])}")
    return lines


def _counts(study: Study, a: int) -> list[str]:
    noise = study.observation.noise
    of_variable = study.results.variable == a
    censored = of_variable & study.censored
    counts = {
        "on a bound": of_variable & (study.side != 0) & ~censored,
        "below a detection limit": censored & (study.side < 0),
        "above the range": censored & (study.side > 0),
        "set aside as suspect": of_variable & (study.fault != Fault.NONE),
        "series noisier than the rest": (noise.series[:, 2] == a) & (noise.variance > 0),
    }
    return [f"{np.sum(where):,} {what}" for what, where in counts.items() if np.any(where)]


def _sizes(scale: Scale | None, a: int) -> list[str]:
    words: list[str] = []
    if scale is None:
        return words
    if np.ptp(scale.log_sd[:, a, 0]):
        calm, wild = np.exp(np.quantile(scale.log_sd[:, a, 0], [0.05, 0.95]))
        words.append(f"errors {wild / calm:.1f} times as large in wild spells as in calm ones")
    if scale.elsewhere[a] != 1:
        words.append(f"errors away from the stations {scale.elsewhere[a]:.2f} times the model's")
    if scale.elsewhere_doubt[a] > scale.doubt[a] + 0.05:
        words.append("with a heavier tail there")
    if scale.by_level_of(a).matters:
        words.append("errors at new places that change with the level")
    return words
