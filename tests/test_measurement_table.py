"""Each feature of a measurement, crossed with each way out of a fit.

A cell agrees with the dense computation of plain_measurement.py, or is refused by name. A new feature adds a row.
The fits have a posterior of one known model, so that nothing but the measurement is under test.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr
from plain_measurement import MEAN, STATIONS, TIMES, Plain, covariance, mean_variance
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points
from bayes_stlcm.fits.conditioning import conditioned
from bayes_stlcm.fits.pointwise import log_likelihood
from bayes_stlcm.observation.families import Binary, Continuous, Count
from bayes_stlcm.observation.noise import Noise
from bayes_stlcm.observation.pseudo_values import PseudoValues
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.observation.warps import BoxCox, Transform

RNG = np.random.default_rng(5)
WHOLE = np.array([[*xy, t] for xy in STATIONS for t in range(TIMES)])
Z = MEAN + np.linalg.cholesky(covariance(WHOLE, WHOLE)) @ RNG.standard_normal(len(WHOLE))
GAPS = np.isin(np.arange(len(WHOLE)), [15, 16, 17, 40])
ODD = 29  # the row of a spike or a wild value
# Two times at a new place, beside the noisy station, a gap, a measured value, the odd one, and a forecast.
TARGETS = np.array([[25, 25, 4], [25, 25, 5], [5.2, 8, 7], WHOLE[16], WHOLE[5], WHOLE[ODD], [*STATIONS[0], 13]])
EXPOSURES = np.array([2.0, 9, 4, 20, 1])
SPELLS = np.where(np.arange(TIMES) < 6, 0.6, 1.5)


@dataclass
class Feature:
    """The measurements ``y`` of WHOLE, the package's ``family`` for them, and the same in plain terms."""

    y: np.ndarray
    family: object = Continuous()
    plain: dict = field(default_factory=dict)
    side: np.ndarray = field(default_factory=lambda: np.zeros(len(WHOLE), dtype=int))
    column: np.ndarray = field(default_factory=lambda: np.ones(len(WHOLE)))
    kept: np.ndarray = field(default_factory=lambda: ~GAPS)
    parts: tuple = ("limits",)
    noise: Noise = field(default_factory=Noise)
    refused: dict = field(default_factory=dict)


def at_first_station(points):
    return (points[:, :2] == STATIONS[0]).all(axis=1)


def at_a_station(points):
    return (points[:, None, :2] == STATIONS).all(axis=2).any(axis=1)


def spells(points):
    """The factor and its doubt: as recorded, and fading to the whole record's beyond it."""
    log_sd = np.log(SPELLS)
    kept = np.exp(-np.maximum(points[:, 2] - (TIMES - 1), 0) / 2)
    forgotten = log_sd.var() * (1 - kept**2)
    last = log_sd[np.minimum(points[:, 2], TIMES - 1).astype(int)]
    factor = np.exp(log_sd.mean() + kept * (last - log_sd.mean()) + forgotten)
    return factor * np.where(at_a_station(points), 1, 1.3), np.sqrt(0.4**2 + forgotten)


ERRORS = np.where(np.arange(len(WHOLE)) % 3, 0.1, 1.5)
PER_STATION = np.repeat(EXPOSURES, TIMES)
FEATURES = {
    "warp": Feature(
        4 * (1 + (Z - 4) / 8) ** 2,
        Continuous(BoxCox(0.5, 0.0, 4.0, 1e-6, 1e3)),
        {
            "forward": lambda y: 4 + 8 * (np.sqrt(y / 4) - 1),
            "log_slope": lambda y: -np.log(y / 4) / 2,
            "measure": lambda z, *_: 4 * (1 + (z - 4) / 8) ** 2,
        },
    ),
    "bounds": Feature(
        np.maximum(Z, 0.5),
        Continuous(Transform(lower=0.5)),
        {"lower": 0.5, "measure": lambda z, *_: np.maximum(z, 0.5)},
    ),
    "limits": Feature(np.maximum(Z, 0.4), side=-1 * (Z < 0.4)),
    "faults": Feature(
        Z + 60 * (np.arange(Z.size) == ODD),
        plain={"suspect": lambda points: (points == WHOLE[ODD]).all(axis=1)},
        parts=("faults",),
    ),
    "noise": Feature(
        Z + 2 * at_first_station(WHOLE) * RNG.standard_normal(Z.size),
        plain={"noise": lambda points: np.where(at_a_station(points), 4.0 * at_first_station(points), 0.8)},
        noise=Noise(np.column_stack([STATIONS, np.zeros(5)]), np.array([4.0, 0, 0, 0, 0])),
    ),
    "support": Feature(
        np.repeat(Z.reshape(-1, 3).mean(axis=1), 3),
        plain={"span": 3},
        kept=(WHOLE[:, 2] % 3 == 0) & ~GAPS,
        refused={"moving": "support", "design": "support"},
    ),
    "scale": Feature(Z, plain={"scale": spells}),
    "tail": Feature(
        Z + 3 * (np.arange(Z.size) == ODD),
        Continuous(tail=Tail((0.06, 0.02), 0.1)),
        {"tail": ((0.92, 0.06, 0.02), (0, 0.9, 3.6))},
        parts=("tails",),
    ),
    "errors": Feature(
        Z + ERRORS * RNG.standard_normal(Z.size), Continuous(column="column"), {"stated": True}, column=ERRORS
    ),
    "count": Feature(
        1.0 * RNG.poisson(PER_STATION * np.exp(Z)),
        Count(column="column"),
        {
            "chance": lambda y, z, exposure: stats.poisson.pmf(y, exposure * np.exp(z)),
            "measure": lambda z, exposure, rng: 1.0 * rng.poisson(exposure * np.exp(z)),
        },
        column=PER_STATION,
    ),
    "binary": Feature(
        1.0 * (Z + RNG.standard_normal(Z.size) > 0),
        Binary(),
        {
            "chance": lambda y, z, _: stats.norm.cdf((2 * y - 1) * z),
            "measure": lambda z, _, rng: 1.0 * (z + rng.standard_normal(z.shape) > 0),
        },
    ),
}
pytestmark = pytest.mark.parametrize("name", FEATURES)


def data_of(feature, kept):
    whole = st.Data.from_arrays(STATIONS, np.arange(TIMES), feature.y.reshape(1, -1, TIMES), ["z"])
    return replace(whole, covariates={"column": feature.column}).subset(kept).censor(feature.side[kept])


def reference(name, fit, kept):
    """The plain model of the results ``kept``, in the fit's order of them."""
    feature = FEATURES[name]
    rows = np.flatnonzero(kept)[np.argsort(feature.side[kept] != 0, kind="stable")]
    found = Plain(WHOLE[rows], feature.y[rows], feature.side[rows], feature.column[rows], **feature.plain)
    if name == "tail":  # how wild each value is rests on a local scale, which test_wild_values.py covers
        noise = fit.study.pseudo.variance
        assert rows[noise.argmax()] == ODD
        found.given = {i: (fit.study.working.values[i], noise[i]) for i in np.flatnonzero(noise)}
    return found


@cache
def fitted(name):
    feature = FEATURES[name]
    data = data_of(feature, feature.kept)
    study = Study.of(data, support=Support.of(data, {"z": feature.plain.get("span", 1)}))
    observation = replace(study.observation, families=(feature.family,), noise=feature.noise, intervals=True)
    study = replace(study, observation=observation, learned=PseudoValues.of(np.zeros(0)))
    groups = {"posterior": xr.Dataset({"unused": (("chain", "draw"), np.zeros((1, 4)))})}
    fit = st.Fit("bayes", study, plain.WEATHER, np.array([[MEAN]]), groups, parts=frozenset(feature.parts))
    fit = conditioned(fit, data)
    if name == "scale":
        log_sd = np.tile(np.log(SPELLS)[:, None, None], (1, 1, 13))
        per_variable = (np.array([x]) for x in (0.4, 2.0, 1.3, 0.4))
        fit = replace(fit, scale=Scale(1.0 * np.arange(TIMES), log_sd, np.arange(5), *per_variable))
    return fit, reference(name, fit, feature.kept)


def exposures_at(points):
    nearest = np.linalg.norm(points[:, None, :2] - STATIONS, axis=2).argmin(axis=1)
    return EXPOSURES[nearest]


def predict(fit, **options):
    targets = Points(TARGETS[:, :2], TARGETS[:, 2], {"column": exposures_at(TARGETS)})
    return fit.predict(targets, **options).isel(variable=0)


def assert_summarizes(found, draws):
    """The moments agree, and each quantile has the right share of the draws on either side."""
    sd = draws.std(axis=0)
    assert np.all(np.abs(np.asarray(found["mean"]) - draws.mean(axis=0)) <= 0.03 * sd + 1e-6)
    np.testing.assert_allclose(found["sd"], sd, rtol=0.04, atol=1e-5)
    for end, share in (("lower", 0.05), ("median", 0.5), ("upper", 0.95)):
        value = np.asarray(found[end])
        assert np.all(np.mean(draws < value - 1e-5, axis=0) <= share + 0.012)
        assert np.all(np.mean(draws <= value + 1e-5, axis=0) >= share - 0.012)


def assert_alike(found, draws):
    """Some hundred joint draws (count, n) have the reference's means and spreads, and so have their sums."""
    found, draws = (
        np.column_stack([x, x.sum(axis=1), x[:, 0] - x[:, 1]]) for x in (np.asarray(found, dtype=float), draws)
    )
    sd = draws.std(axis=0)
    assert np.all(np.abs(found.mean(axis=0) - draws.mean(axis=0)) <= 4 * sd / np.sqrt(len(found)) + 1e-5)
    spreads = [np.abs(x - draws.mean(axis=0)).mean(axis=0) for x in (found, draws)]
    np.testing.assert_allclose(*spreads, rtol=0.2, atol=1e-5)


def refuses(name, way, call):
    words = FEATURES[name].refused.get(way)
    if words:
        with pytest.raises(st.InputError, match=words):
            call()
    return bool(words)


def test_predict(name):
    fit, dense = fitted(name)
    draws = dense.predicted(TARGETS, exposures_at(TARGETS))
    limit = np.quantile(draws[:, 0], 0.98) - 1e-9
    found = predict(fit, thresholds={"z": limit})
    assert_summarizes(found, draws)
    np.testing.assert_allclose(found["exceedance"], np.mean(draws > limit, axis=0), rtol=0.1, atol=0.003)


def test_moving_neighbourhoods(name):
    fit, dense = fitted(name)

    def call():
        return predict(fit, kind="simple", search=st.Search(max_primary=len(WHOLE)))

    if not refuses(name, "moving", call):
        assert_summarizes(call(), dense.predicted(TARGETS, exposures_at(TARGETS)))


def test_joint_draws(name):
    fit, dense = fitted(name)
    assert_alike(predict(fit, draws=300)["draws"], dense.predicted(TARGETS, exposures_at(TARGETS)))


def test_fill(name):
    fit, dense = fitted(name)
    table = fit.fill(draws=300)
    gaps = table[~table["observed"] & (table["flag"] == "")]
    points = gaps[["x", "y", "time"]].to_numpy()
    draws = dense.predicted(points, exposures_at(points))
    assert len(gaps) >= GAPS.sum()
    assert_summarizes(gaps, draws)
    assert_alike(gaps.filter(like="draw_").to_numpy().T, draws)


def test_simulate(name):
    fit, dense = fitted(name)
    draws = dense.replicates()
    if name == "limits":
        draws = np.where(
            (WHOLE[Z < 0.4, None, :2] == dense.points[:, :2]).all(axis=2).any(axis=0), draws.clip(0.4), draws
        )
    check = fit.posterior_predictive(draws=300)
    np.testing.assert_allclose(check["observed_data"]["y"], dense.y)
    assert_alike(check["posterior_predictive"]["y"].values[0][:, ::5], draws[:, ::5])

    working = {"count": lambda y: np.log((y + 0.5) / dense.column), "binary": lambda y: np.sqrt(np.pi) * (2 * y - 1)}
    sound = ~dense.suspect(dense.points)
    variance = np.mean([fit.simulate(seed).values.var() for seed in range(100)])
    assert variance == pytest.approx(working.get(name, dense.forward)(draws)[:, sound].var(axis=1).mean(), rel=0.15)


def test_with_data(name):
    feature = FEATURES[name]
    kept = feature.kept & (np.arange(len(WHOLE)) % 7 != 6)
    other = fitted(name)[0].with_data(data_of(feature, kept))
    dense = reference(name, other, kept)
    if name == "scale":  # it belongs to the record, and is learned anew: this one shows none
        dense = replace(dense, scale=Plain.scale)
    assert_summarizes(predict(other), dense.predicted(TARGETS, exposures_at(TARGETS)))


def test_design(name):
    fit, dense = fitted(name)
    region, candidate = STATIONS + [3, -2], np.array([[8.0, 10]])
    tables = [pd.DataFrame(xy, columns=["x", "y"]) for xy in (candidate, region)]

    def call():
        return st.design(fit, tables[0], add=1, region=tables[1], draws=1)

    if refuses(name, "design", call):
        return
    # A design takes every series as complete, with the steady noise that gives the mean information of its results.
    own_noise = dense.pseudo_values()[1] + (dense.column**2 if dense.stated else 0)
    information = pd.Series(1 / (0.05 + own_noise))
    steady = 1 / information.groupby(dense.points[:, 0]).mean()[WHOLE[:, 0]].to_numpy() - 0.05 + dense.noise(WHOLE)
    added = np.array([[*candidate[0], t] for t in range(TIMES)])
    typical = 1 / information[~dense.suspect(dense.points)].mean() - 0.05 + dense.noise(added)
    before = mean_variance(WHOLE, steady, region)
    after = mean_variance(np.vstack([WHOLE, added]), np.append(steady, typical), region)
    assert call()["gain"].item() == pytest.approx(1 - after / before, rel=0.05)


@pytest.mark.filterwarnings("ignore:This log likelihood holds chances")
def test_log_likelihood(name):
    fit, dense = fitted(name)
    found, sound = log_likelihood(fit), ~dense.suspect(dense.points)
    np.testing.assert_allclose(found["y"][0, 0][sound], dense.log_probabilities()[sound], atol=0.02)
    np.testing.assert_array_equal(found["time"], dense.points[:, 2])
    assert ("without the scale in time" in found.attrs["method"]) == (name == "scale")
    if name in ("bounds", "limits", "count", "binary"):
        with pytest.warns(st.FitWarning, match="holds chances"):
            log_likelihood(fit)


def test_save_and_load(name, tmp_path):
    fit = fitted(name)[0]
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(predict(st.load(tmp_path / "fit.nc"), draws=2), predict(fit, draws=2))
