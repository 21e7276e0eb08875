"""The stations' series beside what a fit predicts of them, and what the three questions share."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_stlcm.adaptation.blocks import Blocks
from bayes_stlcm.adaptation.level_shifts import as_measured, has_series, in_bounds, series_variables
from bayes_stlcm.data.depth import refuse_depth
from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.warps import Warp
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction.dataset import check_level
from bayes_stlcm.prediction.held_out import predicted_results

ALL = "all"  # the station of the row for them all


def served_variables(fit: Fit, question: str, level: float = 0.9) -> list[int]:
    """The variables that the ``question`` can be asked of. Others are named in a warning, or refused if all are."""
    check_level(level)
    refuse_depth(fit.data, question)
    study = fit.study
    if fit.data.frame.survey or not has_series(study.results):
        raise InputError(f"{question} needs stations with records in time, and these have under ten values each.")
    served = series_variables(study)
    others = [
        f"{name} ({study.observation.families[a].name})" for a, name in enumerate(fit.data.variables) if a not in served
    ]
    if not served:
        raise InputError(
            f"{question} serves continuous amounts, and not {listing(others)}. Fit a rate or a share as continuous."
        )
    if others:
        warn_of_input(f"{question} serves continuous amounts, and leaves out {listing(others)}.")
    return served


def rows_of(study: Study, predicted: np.ndarray, rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
    """Some ``rows`` of the results, beside their ``predicted`` values in the user's units."""
    results = study.results
    return pd.DataFrame(
        {
            "station": np.array(results.stations, dtype=object)[results.site[rows]],
            "variable": results.variable[rows],
            "t": results.t[rows],
            "measured": as_measured(study)[rows],
            "suspect": study.fault[rows] != Fault.NONE,
            "predicted": predicted,
        }
    )


def left_out_rows(fit: Fit) -> pd.DataFrame:
    """Each result, as the other stations predict it."""
    study = fit.study
    with serial_blas():
        fields = fit._predictor.conditioned.leave_out("station").fields
    predicted = np.empty(len(study.results))
    for k, field in enumerate(fields):
        predicted[study.results.variable == k] = in_bounds(study.transforms[k], field.mixture.working.mean)
    return rows_of(study, predicted)


def predicted_rows(fit: Fit, study: Study, rows: np.ndarray) -> pd.DataFrame:
    """Some ``rows`` (n,) of the results of another ``study``, as ``fit`` predicts them."""
    rows = rows & (study.results.variable < len(study.data.variables))
    results = study.results.subset(rows)
    with serial_blas():
        variables = predicted_results(fit._predictor, results, by_first_instants=True)[0]
    predicted = np.empty(len(results))
    for a, predictive in enumerate(variables):
        predicted[results.variable == a] = in_bounds(
            fit.study.transforms[a], predictive.latent.predicted[0].working.mean
        )
    return rows_of(study, predicted, rows)


class Series(NamedTuple):
    """One variable at m ``stations``: block means (m, B) in the user's units, with NaN where there are too few."""

    stations: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    warp: Warp

    @classmethod
    def of(cls, rows: pd.DataFrame, blocks: Blocks, warp: Warp) -> Self:
        """From the ``rows`` of one variable. Suspects do not count."""
        series, stations = pd.factorize(rows["station"], sort=True)
        sound = ~rows["suspect"].to_numpy()
        t = rows["t"].to_numpy()[sound]
        measured, predicted = (
            blocks.means(series[sound], t, len(stations), rows[name].to_numpy()[sound])
            for name in ("measured", "predicted")
        )
        return cls(np.asarray(stations), measured, predicted, warp)

    @property
    def departures(self) -> np.ndarray:
        """On the working scale."""
        return self.warp.forward(self.measured) - self.warp.forward(self.predicted)

    def moved(self, predicted: np.ndarray, departures: np.ndarray | float) -> np.ndarray:
        """``predicted`` means with these ``departures``, in the user's units."""
        return in_bounds(self.warp, self.warp.forward(predicted) + departures)


def finished(rows: Sequence[dict[str, Any]], columns: Sequence[str], data: Data, **attrs: Any) -> pd.DataFrame:
    """The table of an answer, by variable and in the data's order of stations.

    Tables among its ``attrs`` become JSON text, which pandas can copy, compare and store.
    """
    order = {name: k for k, name in enumerate(data.stations)}
    ordered = sorted(
        rows, key=lambda row: (data.variables.index(row["variable"]), order.get(row["station"], len(order)))
    )
    table = pd.DataFrame(ordered, columns=list(columns))
    table.attrs = {
        name: value.to_json(orient="table", index=False) if isinstance(value, pd.DataFrame) else value
        for name, value in attrs.items()
    }
    table.attrs |= {"units": dict(data.units), **stamp(data)}
    return table


def shown_times(t: ArrayLike, data: Data) -> Any:
    """Model times as the user's numbers or local times."""
    times = data.frame.clock.decode(np.asarray(t, dtype=float))
    return times if data.frame.clock.unit is None else times.tz_localize(None)


def table_in(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The further table that an answer holds under this ``name``, such as "course"."""
    if name not in table.attrs:
        raise InputError(f"The table has lost its {name}. Give it as st.effect, st.trends or st.shifts returned it.")
    return pd.read_json(io.StringIO(table.attrs[name]), orient="table")
