"""Comparing fits on the same held-out values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp_in
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.prediction.dataset import checked_thresholds
from bayes_stlcm.readers.options import LayoutSource, Source
from bayes_stlcm.validation.baseline import inverse_distance
from bayes_stlcm.validation.holdout import Scheme, cross_validate
from bayes_stlcm.validation.scoring import check_table, point_errors, scores

if TYPE_CHECKING:
    from distributed import Client

COMPARED = ("rmse", "mae", "crps", "log_score")
BASELINE = "inverse distance"
RESAMPLES = 1000


class HoldoutOptions(TypedDict, total=False):
    """The keywords that ``compare`` passes on to ``cross_validate``."""

    folds: int | None
    horizon: int | None
    length: int | None
    test: "Source | Data | None"
    layout: LayoutSource | None
    refit: bool | None
    client: "Client | None"


def compare(
    fits: Mapping[str, Fit | pd.DataFrame],
    leave_out: Scheme = "station",
    *,
    baseline: bool = False,
    resample: Literal["station", "time"] = "station",
    blocks: int | None = None,
    level: float = 0.9,
    thresholds: Mapping[str, float] | None = None,
    seed: int = 0,
    **options: Unpack[HoldoutOptions],
) -> pd.DataFrame:
    """Cross-validate several fits of the same data, and score each against the first.

    Parameters
    ----------
    fits : dict of str to Fit
        They may hold different variables; a variable that two hold must have the same values in both.
        A result of ``cross_validate`` can stand in for a fit.
    leave_out, level, thresholds, seed, **options
        As for ``cross_validate``.
    baseline : bool
        Add inverse-distance weighting.
    resample : {"station", "time"}
        Standard errors come from a bootstrap of whole stations, or of whole blocks of time.
    blocks : int, optional
        The number of blocks of time; by default the square root of the number of times.

    Returns
    -------
    DataFrame
        A row per (variable, fit) with the columns of ``scores``; whether it was ``refitted``; the ``reference``,
        which is the first fit that holds the variable; and for rmse, mae, crps and log_score a ``_difference`` from
        it (negative is better) and that difference's ``_se``. ``attrs["notes"]`` says how each fit was validated.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give the fits with their names, as in compare({"bayes": bayes, "classical": classical}).')
    if resample not in ("station", "time") or (blocks is not None and (blocks < 2 or resample != "time")):
        raise InputError('Resample by "station", or by "time" with 2 or more blocks.')
    whole = {name: fit for name, fit in fits.items() if not isinstance(fit, pd.DataFrame)}
    for name, fit in whole.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name} is no fit. Give the result of fit, load or cross_validate.")
    require_same_data(whole)
    if baseline and (not whole or leave_out != "station" or any(options.get(k) is not None for k in ("folds", "test"))):
        raise InputError("The baseline leaves out one station at a time from a fit's data. Compare fits that way.")
    limits = thresholds_of_each(whole, thresholds)
    tables = {
        name: fit
        if isinstance(fit, pd.DataFrame)
        else cross_validate(fit, leave_out, level=level, thresholds=limits[name], seed=seed, **options)
        for name, fit in fits.items()
    }
    if baseline:
        name = next(iter(whole))
        tables[BASELINE] = inverse_distance(
            whole[name].data, level=level, thresholds=limits[name], families=whole[name].study.observation.families
        )
    for table in tables.values():
        check_table(table)
    rows = {}
    for variable, held in _aligned(tables, "observed").items():
        reference, first = next(iter(held.items()))
        cluster = _clusters(first, resample, blocks)
        for name, own in held.items():
            row = scores(own).to_dict("records")[0]
            row |= {"refitted": bool(tables[name].attrs.get("refitted")), "reference": reference}
            rows[variable, name] = row | _differences(own, first, cluster, seed)
    found = pd.DataFrame(list(rows.values()), index=pd.MultiIndex.from_tuples(rows, names=["variable", "fit"]))
    notes = [f"{name}: {t.attrs.get('scheme')}. Method: {t.attrs.get('method')}." for name, t in tables.items()]
    notes += _unequal_terms(tables)
    notes.append(f"Standard errors from resampling {'stations' if resample == 'station' else 'blocks of time'}.")
    described = next(iter(tables.values())).attrs
    found.attrs = {"level": described.get("level"), "notes": notes, **stamp_in(described)}
    return found


def thresholds_of_each(fits: Mapping[str, Fit], thresholds: Mapping[str, float] | None) -> dict[str, dict[str, float]]:
    """For each fit, the thresholds of the variables that it holds."""
    variables = tuple(dict.fromkeys(variable for fit in fits.values() for variable in fit.data.variables))
    limits = pd.Series(checked_thresholds(thresholds, variables), variables)
    return {name: dict(limits[list(fit.data.variables)].dropna()) for name, fit in fits.items()}


def _unequal_terms(tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """A warning if some fits were refitted without the values left out, and others were not."""
    refitted = [name for name, table in tables.items() if table.attrs.get("refitted")]
    others = [name for name in tables if name not in refitted and name != BASELINE]
    if not refitted or not others:
        return []
    return [
        f"The comparison is not on equal terms. Refitted without the values left out: {', '.join(refitted)}. "
        f"Not refitted, which flatters a model that was made from these data: {', '.join(others)}."
    ]


def require_same_data(fits: Mapping[str, Fit]) -> None:
    """Refuse fits that differ in the observations of a variable, or that have no variable in common."""
    tables = {}
    for name, fit in fits.items():
        frame = fit.data.frame
        tables[name] = fit.data.to_frame()[["station", *frame.axes, frame.time, "variable", "value"]]
    _aligned(tables, "value")


def _keys(table: pd.DataFrame) -> pd.DataFrame:
    """The columns between the station and the variable: x, y, any depth, and time."""
    return table.iloc[:, 1 : list(table.columns).index("variable")]


def _aligned(tables: Mapping[str, pd.DataFrame], value: str) -> dict[str, dict[str, pd.DataFrame]]:
    """For each variable, the rows of each table that holds it, in one order."""
    found: dict[str, dict[str, pd.DataFrame]] = {}
    for name, table in tables.items():
        for variable, own in table.groupby("variable", sort=False):
            own = own.sort_values(list(_keys(own).columns))
            held = found.setdefault(variable, {})
            reference, first = next(iter(held.items()), (name, own))
            if not _same(own, first, value):
                raise InputError(
                    f"{reference} and {name} hold different data: {len(first):,} and {len(own):,} values of "
                    f"{variable}, which differ in place, time or value. Fit and validate both on the same data."
                )
            held[name] = own
    if len(tables) > 1 and all(len(held) == 1 for held in found.values()):
        raise InputError(f"{' and '.join(map(str, tables))} have no variable in common. Compare fits of the same data.")
    return found


def _same(one: pd.DataFrame, other: pd.DataFrame, value: str) -> bool:
    ours, theirs = _keys(one), _keys(other)
    return (
        ours.shape == theirs.shape
        and pd.Index(ours.iloc[:, -1]).equals(pd.Index(theirs.iloc[:, -1]))
        and np.allclose(ours.iloc[:, :-1], theirs.iloc[:, :-1], rtol=1e-9, atol=1e-8)
        and np.allclose(one[value], other[value], rtol=1e-9, atol=0)
    )


def _clusters(table: pd.DataFrame, resample: str, blocks: int | None) -> np.ndarray:
    """The unit of resampling that each row belongs to, numbered from 0."""
    if resample == "station":
        return pd.factorize(table.iloc[:, 1].to_numpy() + 1j * table.iloc[:, 2].to_numpy())[0]
    rank, times = pd.factorize(_keys(table).iloc[:, -1], sort=True)
    return rank * min(blocks or max(round(np.sqrt(times.size)), 2), times.size) // times.size


def _losses(table: pd.DataFrame) -> np.ndarray:
    """Each value's part in the ``COMPARED`` scores, shape (4, n)."""
    error = point_errors(table)
    return np.array([error**2, np.abs(error), table["crps"], table["log_score"]])


def _differences(own: pd.DataFrame, first: pd.DataFrame, cluster: np.ndarray, seed: int) -> dict[str, float]:
    sizes, rng = np.bincount(cluster), np.random.default_rng(seed)
    sums = np.array([[np.bincount(cluster, loss) for loss in _losses(table)] for table in (own, first)])

    def difference(weights: np.ndarray) -> np.ndarray:
        means = sums @ weights / (sizes @ weights)
        means[:, 0] = np.sqrt(means[:, 0])
        return means[0] - means[1]

    count = sizes.size
    estimate, se = difference(np.ones(count)), np.full(len(COMPARED), np.nan)
    if count > 1:
        draws = [difference(np.bincount(rng.integers(count, size=count), minlength=count)) for _ in range(RESAMPLES)]
        se = np.std(draws, axis=0) * np.sqrt(count / (count - 1))
    variable = own["variable"].iloc[0]
    if len({table.attrs.get("point_masses", {}).get(variable, 0) for table in (own, first)}) > 1:
        estimate[-1] = se[-1] = np.nan  # a probability and a density have no common scale
    return {
        f"{name}_{part}": float(values[i])
        for i, name in enumerate(COMPARED)
        for part, values in (("difference", estimate), ("se", se))
    }
