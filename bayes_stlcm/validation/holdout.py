"""Cross-validation: predicting values that the predictor did not see."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from bayes_stlcm.classical.least_squares import misfit
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.conditioning import with_all_results
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.parallel import on_cluster, serial_blas
from bayes_stlcm.prediction.dataset import check_level, checked_thresholds
from bayes_stlcm.prediction.held_out import predicted_results
from bayes_stlcm.readers.options import LayoutSource, Source
from bayes_stlcm.readers.reader import read_like
from bayes_stlcm.validation.scoring import COLUMNS, scored_columns, scored_table

if TYPE_CHECKING:
    from distributed import Client

Scheme = Literal["station", "series", "value", "run", "future"]
RUN_FOLDS = 5
UNITS = {"station": "stations", "series": "series (a variable at a station)", "value": "values", "run": "runs"}


def cross_validate(
    fit: Fit,
    leave_out: Scheme = "station",
    *,
    folds: int | None = None,
    horizon: int | None = None,
    length: int | None = None,
    test: "Source | Data | None" = None,
    layout: LayoutSource | None = None,
    refit: bool | None = None,
    level: float = 0.9,
    thresholds: Mapping[str, float] | None = None,
    seed: int = 0,
    client: "Client | None" = None,
) -> pd.DataFrame:
    """Predict each observation without it.

    Parameters
    ----------
    fit : Fit
    leave_out : {"station", "series", "value", "run", "future"}
        A station with all its variables and depths, one variable at one site, one value, a run of values as in a real
        gap, or the end of the record.
    folds : int, optional
        Leave these out in so many random groups, not one at a time. Runs always are: by default in 5.
    horizon : int, optional
        How many time steps "future" leaves out; by default a tenth of the record.
    length : int, optional
        The time steps of a "run"; by default the length of the gap in which a typical missing value lies.
    test : Data, DataFrame or path, optional
        Predict these observations from all the fit's data instead.
    layout : path, Layout or dict, optional
        How ``test`` is written, as for ``read_data``.
    refit : bool, optional
        Whether to estimate the parameters again without the values left out. By default, only for
        ``folds``, "run" and "future". A model that was given, such as a graphical one, is never refitted.
    level : float
        The probability between ``lower`` and ``upper``.
    thresholds : dict of str to float, optional
        Limits by variable, in the user's units. They add the columns ``threshold`` and ``exceedance``, the predicted
        chance of a result above it, from which ``scores`` makes a Brier score.
    seed : int
        For the folds.
    client : dask.distributed.Client, optional
        Runs the folds.

    Returns
    -------
    DataFrame
        The station, coordinates, time, ``variable``, and in the user's units ``mean``, ``sd``, ``lower``, ``upper``
        and ``observed``; then each value's ``standardized_error``, ``pit``, ``crps`` and ``log_score``. If
        any result is censored, ``censored`` is −1 where it lies below ``observed``, and 1 above. Its ``attrs`` hold
        the ``scheme`` in words, whether parameters were ``refitted``, and the ``method`` with its approximations.
    """
    _check_options(leave_out, folds, horizon, length, test is not None, refit)
    if layout is not None and test is None:
        raise InputError("--layout is for a test set. Give --test too, or leave it out.")
    check_level(level)
    limits = checked_thresholds(thresholds, fit.data.variables)
    data, side = fit.data.joined()
    folds = RUN_FOLDS if folds is None and leave_out == "run" else folds
    refit = (folds is not None or leave_out == "future") if refit is None else refit
    parameters = "parameters refitted" if refit else "parameters not refitted: they have seen the values left out"
    if refit and fit.method == "bayes":
        parameters += ", with the structure that was chosen on all the data"
    if has_given_model(fit):
        refit = False
        parameters = (
            "parameters given, not refitted: if they were read from these data, they have seen the values left out"
        )
    if test is not None:
        data, side = _test_set(test, data, layout)
        columns, method = predicted_columns(fit, data, side, level, seed, limits)
        scheme = "a separate test set; parameters from the fit's own data"
    elif leave_out != "future" and folds is None and not refit:
        with serial_blas():
            found = with_all_results(fit)._predictor.leave_out(leave_out)
        columns, method = scored_columns(data, side, found.variables, level, seed, limits), found.method
        scheme = f"{UNITS[leave_out]} left out one at a time; {parameters}"
    else:
        fold, what = _future(data, horizon) if leave_out == "future" else _folds(data, leave_out, folds, length, seed)
        columns, method = _by_folds(fit, fold, refit, level, seed, limits, client)
        data, side, scheme = data.subset(fold >= 0), side[fold >= 0], f"{what}; {parameters}"
    table = scored_table(data, side, columns, level, fit.study.observation.families)
    table.attrs |= {"scheme": scheme, "refitted": refit, "method": method, "misfit": _misfit(fit)} | stamp(fit.data)
    return table


def has_given_model(fit: Fit) -> bool:
    """Whether the fit took its covariance as given, so that fitting it again to other data would change nothing."""
    if fit.method == "classical":
        return fit.options.get("model") is not None and not fit.options.get("refine")
    return fit.method == "fixed"


def _check_options(
    leave_out: str, folds: int | None, horizon: int | None, length: int | None, tested: bool, refit: bool | None
) -> None:
    if leave_out not in (*UNITS, "future"):
        raise InputError(f"Cannot leave out {leave_out!r}. Choose station, series, value, run or future.")
    if tested and (folds is not None or leave_out != "station" or refit):
        raise InputError(
            "A test set is predicted from the fit as it stands. Give it without leave_out, folds or refit."
        )
    if horizon is not None and leave_out != "future":
        raise InputError("A horizon is the length of the future that is left out. Give it with leave_out future.")
    if length is not None and leave_out != "run":
        raise InputError("A length is that of the runs that are left out. Give it with leave_out run.")
    if folds is not None and leave_out == "future":
        raise InputError("The future is left out as one block. Give its length as the horizon, and no folds.")
    if refit and folds is None and leave_out == "value":
        raise InputError("Refitting without each value would take one fit per value. Give a number of folds.")


def _test_set(test: "Source | Data", data: Data, layout: LayoutSource | None) -> tuple[Data, np.ndarray]:
    """``test`` in the frame of ``data``; refused if it repeats observations, which cokriging returns exactly."""
    other, side = read_like(test, data, layout=layout).joined()
    seen, new = (
        pd.MultiIndex.from_arrays([own.variable, *np.round([*own.xy[own.site].T / data.extent, own.t / data.step], 7)])
        for own in (data, other)
    )
    repeated = np.flatnonzero(new.isin(seen))
    if repeated.size:
        raise InputError(
            f"{repeated.size:,} test values are at places and times where the fit has that variable, the first at "
            f"station {other.stations[other.site[repeated[0]]]}. Take them out of the test set or of the data."
        )
    return other, side


def _future(data: Data, horizon: int | None) -> tuple[np.ndarray, str]:
    """Fold 0 for the last ``horizon`` steps, and −1 before."""
    steps = round(float(np.ptp(data.t)) / data.step) + 1
    horizon = max(steps // 10, 1) if horizon is None else horizon
    if not isinstance(horizon, Integral) or not 0 < horizon < steps:
        raise InputError(
            f"Cannot leave out the last {horizon} of the record's {steps:,} time steps. "
            "Give a whole horizon of at least 1 that leaves some of the record."
        )
    late = data.t > data.t.max() - (horizon - 0.5) * data.step
    return np.where(late, 0, -1), f"the last {horizon:,} time steps left out"


def _runs(data: Data, length: int | None, seed: int) -> tuple[np.ndarray, int]:
    """The run (n,) of each observation, and the runs' length. They start at other times in each series."""
    series, steps = data.series, np.round((data.t - data.t.min()) / data.step).astype(np.int64)
    if length is None:
        order = np.lexsort((steps, series))
        gaps = np.sort((np.diff(steps[order]) - 1)[np.diff(series[order]) == 0])
        length = int(max(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)], 1)) if gaps.size else 1
    if not isinstance(length, Integral) or not 0 < length <= steps.max():
        raise InputError(
            f"Cannot leave out runs of {length} of the record's {steps.max() + 1:,} time steps. "
            "Give a shorter whole length."
        )
    start = np.random.default_rng(seed).integers(length, size=series.max() + 1)
    return series * (steps.max() + 2) + (steps + start[series]) // length, length


def _folds(data: Data, leave_out: str, folds: int | None, length: int | None, seed: int) -> tuple[np.ndarray, str]:
    """The fold of each observation, shape (n,)."""
    key, what = {"station": data.station, "series": data.series}, UNITS[leave_out]
    if leave_out == "run":
        key["run"], length = _runs(data, length, seed)
        what += f" of {length:,} time steps"
    group = np.unique(key.get(leave_out, np.arange(len(data))), return_inverse=True)[1]
    count = int(group.max()) + 1
    folds = count if folds is None else folds
    if not isinstance(folds, Integral) or not 2 <= folds <= count:
        raise InputError(f"Cannot make {folds} folds of {count:,} {UNITS[leave_out]}. Give from 2 to that many.")
    holds = np.zeros((len(data.variables), count), dtype=bool)
    holds[data.variable, group] = True
    # Dealt in order of the rarest variables, so that no fold takes all the stations of one.
    order = np.lexsort([np.random.default_rng(seed).permutation(count), *holds[np.argsort(-holds.sum(axis=1))]])
    return (np.argsort(order) % folds)[group], f"{what} left out in {folds} folds"


def _by_folds(
    fit: Fit, fold: np.ndarray, refit: bool, level: float, seed: int, limits: np.ndarray, client: "Client | None"
) -> tuple[np.ndarray, str]:
    data = fit.data.joined()[0]
    for a, name in enumerate(data.variables):
        own = fold[data.variable == a]
        if own.min() == own.max() >= 0:
            raise InputError(
                f"All the values of {name} would be left out at once, so that it could not be predicted. "
                "Leave out less, or fit without this variable."
            )
    columns, methods = np.empty((len(COLUMNS) + 1, len(data))), []
    masks = [fold == k for k in range(fold.max() + 1)]
    work = partial(_one_fold, refit=refit, level=level, seed=seed, limits=limits)
    for held, (part, method) in zip(masks, on_cluster(work, fit, masks, client), strict=True):
        columns[:, held] = part
        methods.append(method)
    return columns[:, fold >= 0], "; ".join(dict.fromkeys(methods))


def _one_fold(
    fit: Fit, held: np.ndarray, *, refit: bool, level: float, seed: int, limits: np.ndarray
) -> tuple[np.ndarray, str]:
    data, side = fit.data.joined()
    rest = data.subset(~held).censor(side[~held])
    without = fit.refit(rest, from_here=True) if refit else fit.with_data(rest)
    return predicted_columns(without, data.subset(held), side[held], level, seed + int(held.argmax()), limits)


def predicted_columns(
    fit: Fit, data: Data, side: np.ndarray, level: float, seed: int, limits: np.ndarray | None = None
) -> tuple[np.ndarray, str]:
    """The scores of the results in ``data``, and words for how they were predicted."""
    with serial_blas():
        predictives, method = predicted_results(fit._predictor, data)
    return scored_columns(data, side, predictives, level, seed, limits), method


def _misfit(fit: Fit) -> float:
    """On the default lag classes, which depend on the places and times alone and so are the same for every fit."""
    try:
        return misfit(fit.model, sample_variogram(fit.residuals))
    except InputError:  # no class holds a pair
        return np.nan
