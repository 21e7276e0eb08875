"""Some basics' part of the field, beside dense algebra: under fixed models, and through what measurements need."""

from dataclasses import replace
from pathlib import Path

import dense_referee as dense
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.linalg import cho_factor, cho_solve

import bayes_stlcm as st
from bayes_stlcm.cli import main
from bayes_stlcm.data.targets import Points
from bayes_stlcm.observation.support import Support

TRUTH = {
    "k_1": (0.7, 0.15, 0.15),
    "B_1": np.array([[0.15, 0.03], [0.03, 0.25]]),
    "k_2": (0.7, 0.15, 0.15),
    "B_2": np.array([[0.8, 0.4], [0.4, 0.9]]),
    "space_range_2": 25.0,
    "time_range_2": 4.0,
    "k_3": (0.4, 0.2, 0.4),
    "B_3": np.array([[1.2, 0.8], [0.8, 1.5]]),
    "space_range_3": 90.0,
    "time_range_3": 30.0,
    "coefficient": np.array([[5.0, 3.0]]),
}
MEAN = TRUTH["coefficient"][0]
MODEL = st.LCM(
    ["a", "b"],
    [
        st.ProductSum(st.Nugget(), st.Nugget(), k=TRUTH["k_1"]),
        st.ProductSum(st.Exponential(25), st.Exponential(4), k=TRUTH["k_2"]),
        st.ProductSum(st.Exponential(90), st.Exponential(30), k=TRUTH["k_3"]),
    ],
    [TRUTH[f"B_{j}"] for j in (1, 2, 3)],
)
SAVED = sorted(Path(__file__).parents[1].glob("fits/format_*/*.nc"))


def network(stations, steps, regular=True):
    """Two variables, of which 15 % are missing."""
    rng = np.random.default_rng(stations)
    xy = rng.uniform(0, 100, (stations, 2)).round(2)
    data = st.simulate(MODEL, xy, np.arange(steps), mean=MEAN, seed=1)
    time = data.t + (0 if regular else rng.integers(0, 10, len(data)) / 10)
    x, y = data.xy[data.site].T
    rows = pd.DataFrame({"x": x, "y": y, "time": time, "v": data.variable, "value": data.values})
    return rows[rng.random(len(rows)) > 0.15].reset_index(drop=True)


def krige(known, **options):
    return st.krige(st.read_data(dense.for_the_package(known)), MODEL, **options)


def points_of(known):
    """Two new places and a station: at the record's start, in its middle, between two steps, at its end and after."""
    end = np.floor(known["time"].max())
    places = pd.DataFrame([(30, 40), (33, 45), known[["x", "y"]].values[0]], columns=["x", "y"])
    return places.merge(pd.DataFrame({"time": [0, end // 2, end // 2 + 0.5, end // 2 + 1, end, end + 2]}), how="cross")


def exact(known, points, basics, mean=None, part=TRUTH, averaging=None):
    """The mean and the covariance of the ``basics`` of ``part``, given the ``known`` values or some means of them."""
    targets = pd.concat([points.assign(v=0), points.assign(v=1)])
    K, c = dense.covariance([TRUTH], known, known), dense.covariance([part], known, targets, basics)
    X, y = np.eye(2)[known["v"]], known["value"].values
    if averaging is not None:
        K, c, X, y = averaging @ K @ averaging.T, averaging @ c, averaging @ X, averaging @ y
    weights, solved = np.split(cho_solve(cho_factor(K), np.hstack([c, X])), [len(targets)], axis=1)
    covariance = dense.covariance([part], targets, targets, basics) - c.T @ weights
    if mean is None:
        doubt = np.linalg.inv(X.T @ solved)
        mean = doubt @ solved.T @ y
        covariance += weights.T @ X @ doubt @ X.T @ weights
    return weights.T @ (y - X @ mean), covariance


def check(found, mean, covariance, error=1e-6):
    """Single values to this ``error`` in sds; and the draws' means, sds and correlations to their Monte Carlo error."""
    found, sd = found.sel(variable=["a", "b"]), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((found["mean"].values.ravel() - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(found["sd"].values.ravel(), sd, rtol=error)
    draws = found["draws"].values.reshape(found.sizes["draw"], -1)
    chance = 4 / np.sqrt(len(draws))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=chance)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=chance / np.sqrt(2))
    np.testing.assert_allclose(np.corrcoef(draws.T), covariance / sd / sd[:, None], atol=chance)


SMALL = network(6, 24)
POINTS = points_of(SMALL)


@pytest.mark.parametrize(
    ("known", "mean", "basics"),
    [(SMALL, MEAN, [2]), (SMALL, None, [3, 1]), (network(6, 24, False), None, [3]), (network(12, 64), None, [2])],
    ids=["series", "estimated mean", "scattered", "one window"],
)
def test_a_fixed_model(known, mean, basics):
    points = points_of(known)
    found = krige(known, mean=mean).predict(points, basics=basics, draws=200)
    check(found, *exact(known, points, basics, mean))


def test_bands_and_windows_with_an_estimated_mean():
    known = network(16, 194)
    points = points_of(known)
    found = krige(known).predict(points, basics=[3], draws=200)
    assert "bands" in found.attrs["method"] and "windows" in found.attrs["method"]
    check(found, *exact(known, points, [3]), error=0.04)


def test_without_noise_the_nugget_keeps_its_lasting_and_its_common_term():
    found = krige(SMALL).predict(POINTS, basics=[1], noise=False, draws=200)
    check(found, *exact(SMALL, POINTS, [1], part=TRUTH | {"k_1": (0, 0.15, 0.15)}))


def test_means_over_time():
    whole = SMALL[["x", "y"]].drop_duplicates().merge(pd.DataFrame({"time": np.arange(24.0)}), how="cross")
    instants = dense.simulated(TRUTH, pd.concat([whole.assign(v=0), whole.assign(v=1)]), np.random.default_rng(0))
    stamped = instants.assign(time=instants["time"] - instants["v"] * (instants["time"] % 4))
    spans = stamped.groupby(["v", "x", "y", "time"])
    averaging = np.eye(spans.ngroups)[spans.ngroup()].T / spans.size().values[:, None]
    fit = krige(spans.mean().reset_index())
    fit = replace(fit, study=replace(fit.study, support=Support.of(fit.data, {"b": 4})))  # as only a posterior has it
    found = fit.predict(POINTS, basics=[2], draws=200)
    check(found, *exact(instants, POINTS, [2], averaging=averaging))


def test_a_part_stays_on_the_working_scale_and_says_so():
    fit = krige(
        SMALL.assign(value=np.where(SMALL["v"], SMALL["value"], np.exp(SMALL["value"]))), transform={"a": "log"}
    )
    found = fit.predict(POINTS, basics=[2, 3], draws=200, thresholds={"a": 0.0}, level=0.6827)
    check(found, *exact(SMALL, POINTS, [2, 3]))
    np.testing.assert_allclose(found["lower"], found["mean"] - found["sd"], atol=1e-3)
    above = (found["draws"] > 0).mean("draw")
    np.testing.assert_allclose(found["exceedance"].sel(variable="a"), above.sel(variable="a"), atol=0.12)
    assert list(found["label"]) == ["a, basics 2 + 3", "b, basics 2 + 3"]
    assert list(found["units"]) == ["on the log scale", ""]
    assert found.attrs["basics"] == [2, 3] and found.attrs["method"].startswith("factorial cokriging of basics 2 + 3")
    assert found.attrs["data_sha256"] == fit.provenance["data_sha256"]


def test_a_classical_fit(classical_fit):
    grid = st.grid(classical_fit.data, ["2006-11-02 03:00"], shape=(3, 3))
    basics = range(1, len(classical_fit.model.basics) + 1)
    rest = classical_fit.predict(grid)["mean"] - sum(classical_fit.predict(grid, basics=[j])["mean"] for j in basics)
    np.testing.assert_allclose(rest.std(["x", "y"]), 0, atol=1e-7)  # the trend, which is the same everywhere


@pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_saved_fits_of_every_kind_need_no_covariates_and_add_up(path):
    fit = st.load(path)
    data = fit.data
    attributes = {name: data.covariates[name][:3] for name in fit.study.trend.attributes}
    points = Points(data.xy[data.site[:3]], data.t[:3], attributes)
    basics = list(range(1, len(fit.model.basics) + 1))
    parts = [fit.predict(points, basics=[j]) for j in basics]
    together = fit.predict(points, basics=basics)
    assert tuple(together["variable"].values) == fit.model.variables
    np.testing.assert_allclose(sum(part["mean"] for part in parts), together["mean"], atol=1e-5, equal_nan=False)
    assert all((part["sd"] > 0).all() for part in parts)  # these values are known, but their parts are not


def test_tiles(tmp_path):
    pytest.importorskip("zarr")
    fit = krige(SMALL)
    grid = st.grid(fit.data, [12], shape=(2, 1), bounds=(30, 40, 33, 40))
    found = st.predict_to_zarr(fit, grid, tmp_path / "map.zarr", tile=1, basics=[3], draws=200).load()
    check(found, *exact(SMALL, pd.DataFrame(grid.xy, columns=["x", "y"]).assign(time=12.0), [3]))
    assert found.attrs["basics"] == [3]
    st.write_netcdf(found, tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as written:
        assert written["a_mean"].attrs["long_name"] == "a, basic 3: mean" and written.attrs["basics"] == 3


def test_the_command(tmp_path):
    krige(SMALL).save(tmp_path / "fit.nc")
    POINTS.to_csv(tmp_path / "at.csv", index=False)
    words = ["predict", tmp_path / "fit.nc", "--at", tmp_path / "at.csv", "--out", tmp_path / "out.csv", "--basics"]
    assert main([*map(str, words), "2,3"]) == 0
    table = pd.read_csv(tmp_path / "out.csv").sort_values("variable", kind="stable")
    np.testing.assert_allclose(table["mean"], exact(SMALL, POINTS, [2, 3])[0], atol=1e-8)
    assert table["label"].iloc[0] == "a, basics 2 + 3"
    assert main([*map(str, words), "4"]) == 2


@pytest.mark.parametrize("basics", [[], [0], [4], [-1], [2, 2], [1.5], [True], "2", "product-sum", [[1], [2, 3]]])
def test_what_names_no_basics_is_refused(basics):
    with pytest.raises(st.InputError, match="The model has 3, counted from 1"):
        krige(SMALL).predict(POINTS, basics=basics)


@pytest.mark.parametrize("option", [{"kind": "ordinary"}, {"search": st.Search()}, {"block": st.Block(x=5, y=5)}])
def test_a_moving_neighbourhood_refuses_it(option):
    with pytest.raises(st.InputError, match=r"no factorial cokriging \(basics\)"):
        krige(SMALL).predict(POINTS, basics=[2], **option)
