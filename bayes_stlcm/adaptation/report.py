"""What a fit adapted to, in a user's words."""

import numpy as np
import pandas as pd

from bayes_stlcm.adaptation.screening import REASONS, SPIKE
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.lattice.departures import Departures, StationRecord


def suspects(study: Study) -> pd.DataFrame:
    """A row for each spike, stuck run and copied series."""
    results, fault, series = study.results, study.stand_ins.fault, study.results.series
    order = np.lexsort((results.t, series))
    changes = (
        (np.diff(series[order], prepend=-1) != 0) | (np.diff(fault[order], prepend=-1) != 0) | (fault[order] == SPIKE)
    )
    starts = np.flatnonzero(changes)
    counts = np.diff(starts, append=order.size)[fault[order[starts]] > 0]
    starts = starts[fault[order[starts]] > 0]
    first, last, clock = order[starts], order[starts + counts - 1], results.frame.clock
    return pd.DataFrame(
        {
            "station": np.array(results.stations, dtype=object)[results.site[first]],
            "variable": np.array(results.variables, dtype=object)[results.variable[first]],
            "start": clock.decode(results.t[first]),
            "end": clock.decode(results.t[last]),
            "count": counts,
            "value": results.values[first],
            "reason": np.array(REASONS, dtype=object)[fault[first]],
        }
    )


def departure_table(study: Study, model: LCM, departures: Departures | None) -> pd.DataFrame:
    """A row for each series, if the record departs from the ``model``."""
    data, frame = study.results, study.data.frame
    columns = ["station", "variable", frame.x, frame.y, "noise_ratio", "gain", "partner", "tie"]
    if departures is None:
        return pd.DataFrame(columns=columns)
    lattice = data.regular
    assumed, own = StationRecord(model.terms(reach_of(data.xy, data.t)), data, study.observed).precisions(departures)
    # The variance of the error that the model's weights make under the record's own covariance.
    made = np.einsum("ij,ji->i", assumed, np.linalg.solve(own, assumed)) / np.diag(assumed) ** 2
    ties = np.subtract(*(P / np.sqrt(np.outer(np.diag(P), np.diag(P))) for P in (assumed, own)))
    partner = np.abs(ties).argmax(axis=1)
    stations, variables = (
        np.array(data.stations, dtype=object)[lattice.site],
        np.array(data.variables, dtype=object)[lattice.variable],
    )
    found = [stations, variables, *frame.unproject(data.xy)[lattice.site].T, np.sqrt(np.diag(assumed) / np.diag(own))]
    found += [
        1 - 1 / (np.diag(own) * made),
        (stations + " " + variables)[partner],
        ties[np.arange(partner.size), partner],
    ]
    return pd.DataFrame(dict(zip(columns, found, strict=True)))


def adapted_lines(study: Study, scale: Scale | None, departures: Departures | None) -> list[str]:
    """A line for each variable, and one for the network if it has ties of its own."""
    results, noise, lines = study.results, study.observation.noise, []
    for a, (name, warp) in enumerate(zip(results.variables, study.transforms, strict=True)):
        own, words = results.variable == a, []
        if warp.learned is not None:
            words.append(f"{'skewed, ' * (abs(warp.learned - 1) > 0.15)}modelled to the {warp}")
        words += [
            f"never {side} {end:g}" for side, end in (("below", warp.lower), ("above", warp.upper)) if np.isfinite(end)
        ]
        words += [f"rounded to {warp.resolution:g}"] * bool(warp.resolution)
        censored = own & (np.arange(own.size) >= len(study.data))
        counts = {
            "on a bound": own & (study.side != 0) & ~censored,
            "below a detection limit": censored & (study.side < 0),
            "above the range": censored & (study.side > 0),
            "set aside as suspect": own & (study.stand_ins.fault > 0),
            "series noisier than the rest": (noise.series[:, 2] == a) & (noise.variance > 0),
        }
        words += [f"{np.sum(where):,} {what}" for what, where in counts.items() if np.any(where)]
        if scale is not None and np.ptp(scale.log_sd[:, a, 0]):
            calm, wild = np.exp(np.quantile(scale.log_sd[:, a, 0], [0.05, 0.95]))
            words.append(f"errors {wild / calm:.1f} times as large in wild spells as in calm ones")
        if scale is not None and scale.elsewhere[a] != 1:
            words.append(f"errors away from the stations {scale.elsewhere[a]:.2f} times the model's")
        lines.append(f"{name}: {'; '.join(words) or 'Gaussian as it stands'}")
    if departures is not None:
        found = {
            "ties": departures.weights[:, 0].any(),
            "delays": departures.weights[:, 1].any(),
            "spells": (departures.scale != 1).any(),
        }
        lines.append(f"gaps are filled with the stations' own {', '.join(name for name in found if found[name])}")
    return lines
