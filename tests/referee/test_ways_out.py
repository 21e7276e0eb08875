"""Fitted posteriors through every way out, beside dense algebra. Each takes its route by its own size."""

from typing import NamedTuple

import dense_referee as dense
import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st

COMMON_SIGNAL = {
    "k_1": (0.7, 0.15, 0.15),
    "B_1": np.array([[0.15, 0.03], [0.03, 0.25]]),
    "k_2": (0.3, 0.1, 0.6),
    "B_2": np.array([[1.5, 0.9], [0.9, 2.0]]),
    "space_range_2": 60.0,
    "time_range_2": 12.0,
    "coefficient": np.array([[20.0, 8.0]]),
}
LASTING_PATTERN_AND_CYCLE = COMMON_SIGNAL | {
    "k_2": (0.25, 0.55, 0.2),
    "B_3": np.array([[0.4, 0.1], [0.1, 0.3]]),
    "space_shares_3": (0.3, 0.7),
    "space_range_3b": 50.0,
    "time_shares_3": np.array([0.7, 0.2, 0.05, 0.05]),
    "coefficient": np.array([[20.0, 8.0], [1.0, -0.5], [0.0, 1.0]]),
}
LAYERS = COMMON_SIGNAL | {
    "k_2": (0.5, 0.3, 0.2),
    "attribute_ranges_2": [9.0],
    "k_3": (0.6, 0.2, 0.2),
    "B_3": np.array([[0.6, 0.2], [0.2, 0.5]]),
    "depth_range_3": 6.0,
    "time_range_3": 20.0,
    "coefficient": np.array([[20.0, 8.0], [0.3, -0.2]]),
    "middle": 4.0,
}


class Kind(NamedTuple):
    """A network, the words for the route that it must take, and how close that must come, in sds."""

    truth: dict
    stations: int
    steps: int
    regular: bool
    route: str
    groups: int = 1  # of the posterior's draws, in the referee
    error: float = 0.1
    depths: tuple = ()


KINDS = {
    "dense": Kind(COMMON_SIGNAL, 8, 36, True, "all the data, under each of", groups=25),
    "one window": Kind(COMMON_SIGNAL, 12, 100, True, "all the data, under the posterior's mean", groups=5),
    "bands": Kind(LASTING_PATTERN_AND_CYCLE, 14, 180, True, "bands of frequencies"),
    "many series": Kind(COMMON_SIGNAL, 150, 15, True, "of the nearest 128 series"),
    "scattered": Kind(COMMON_SIGNAL, 26, 38, False, "all the data, under the posterior's mean", groups=5),
    "neighbourhoods": Kind(COMMON_SIGNAL, 30, 128, False, "local neighbourhoods", error=0.15),
    "wells": Kind(LAYERS, 9, 75, True, "bands of frequencies", depths=(1, 2.5, 4, 7)),
    "few wells": Kind(LAYERS, 7, 18, True, "all the data, under each of", groups=25, depths=(1, 2.5, 4, 7)),
    "many wells": Kind(LAYERS, 52, 15, True, "of the nearest 128 series", depths=(1, 2.5, 4, 5, 7)),
    "cruises": Kind(LAYERS, 14, 68, False, "local neighbourhoods", error=0.15, depths=(1, 2.5, 4, 7)),
}
SLOW = ("few wells", "many wells", "cruises")

SMALL = ("dense", "one window", "scattered")  # one for each kind of conditioning


def layout(kind, rng):
    """Two variables, of which the second is absent from a third of the stations; 15 % are missing."""
    xy = rng.uniform(0, 100, (kind.stations, 2)).round(2)
    v, station, step = np.indices((2, kind.stations, kind.steps)).reshape(3, -1)
    time = step + (0 if kind.regular else rng.integers(0, 10, step.size) / 10)
    rows = pd.DataFrame({"x": xy[station, 0], "y": xy[station, 1], "time": 1.0 * time, "v": v})
    if kind.depths:
        rows = rows.merge(pd.DataFrame({"depth": kind.depths}), how="cross")
        v, station = np.repeat([v, station], len(kind.depths), axis=1)
    return rows[(rng.random(len(rows)) > 0.15) & ((v == 0) | (station % 3 > 0))]


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


class Network:
    """Data of a ``kind``, their fit, and the referee's answer at three new places and two stations."""

    def __init__(self, kind):
        rng = np.random.default_rng(kind.stations)
        self.kind = kind
        self.known = dense.simulated(kind.truth, layout(kind, rng), rng)
        axes = ["x", "y", "depth"] if kind.depths else ["x", "y"]
        self.keys = [*axes, "time"]
        period = dense.PERIOD if "time_shares_3" in kind.truth else 0
        options = {"quick": True, "scales": 1, "adapt": False, "seed": 1, "progress": False}
        self.fit = st.fit(self.read(self.known), period=period, **options)
        self.referee = dense.Referee(self.fit, self.known, kind.groups)
        stations = self.known[["x", "y"]].drop_duplicates().values[:2]  # the first lacks the second variable
        self.places = pd.DataFrame([*rng.uniform(10, 90, (3, 2)), *stations], columns=["x", "y"])
        if kind.depths:  # the new places at a measured depth, between two and below all; the stations at their own
            self.places["depth"] = [2.5, 3.0, 8.0, 1.0, 4.0]
        self.end = kind.steps - 1
        times = np.unique([0, 1, self.end // 2 + 0.5, *range(max(self.end - 17, 0), self.end + 5)])
        self.points = self.places.merge(pd.DataFrame({"time": times}), how="cross")
        self.targets = pd.concat([self.points.assign(v=0), self.points.assign(v=1)], ignore_index=True)
        self.mean, self.covariance = self.referee.cokriged(self.targets)
        self.found = self.fit.predict(self.points, draws=400, seed=3)

    def read(self, known):
        return st.read_data(dense.for_the_package(known), depth="depth" if self.kind.depths else None)

    def check(self, mean, sd, true_mean, true_variance):
        """Single values must have the referee's means and sds."""
        known = true_variance < 1e-8
        np.testing.assert_allclose(mean[known], true_mean[known], atol=1e-4)
        assert np.all(sd[known] < 1e-4)
        true_sd = np.sqrt(true_variance[~known])
        shifts, ratios = (mean - true_mean)[~known] / true_sd, np.log(sd[~known] / true_sd)
        assert rms(shifts) < self.kind.error and np.abs(shifts).max() < 4 * self.kind.error
        assert rms(ratios) < 0.04 and np.abs(ratios).max() < 0.12


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=[pytest.mark.long] * (name in SLOW)) for name in KINDS]
)
def network(request):
    return Network(KINDS[request.param])


def flat(found, name):
    return found[name].sel(variable=["a", "b"]).values.ravel()


def test_predictions(network):
    found = network.found
    assert network.kind.route in found.attrs["method"]
    network.check(flat(found, "mean"), flat(found, "sd"), network.mean, np.diag(network.covariance))


def test_an_answer_does_not_depend_on_what_else_is_asked(network):
    few = network.points[::17]
    crowd = st.grid(network.fit.data, [network.end - 8], shape=(18, 18), depths=[3, 4] if network.kind.depths else None)
    far = pd.DataFrame({"x": [900.0], "y": [900.0], "depth": 5.0, "time": [5000.0]})[network.keys]
    many = pd.concat([few, pd.DataFrame(crowd.nodes, columns=network.keys[:-1]).assign(time=network.end - 8.0), far])
    alone, together = network.fit.predict(few), network.fit.predict(many).isel(point=slice(len(few)))
    for name in ("mean", "sd", "upper", "parameter_share"):
        np.testing.assert_allclose(alone[name], together[name], atol=1e-4)
    one = network.fit.predict(many.iloc[[len(few) + 100]])
    np.testing.assert_allclose(
        one["sd"].values.ravel(), network.fit.predict(crowd)["sd"].values.reshape(2, -1)[:, 100], rtol=1e-4
    )


def check_sums(network, found, mean, covariance):
    """Sums of the joint draws must have the referee's means and sds, and single draws lie in their intervals."""
    targets, end = network.targets, network.end
    draws = found["draws"].sel(variable=["a", "b"]).values.reshape(found.sizes["draw"], -1)
    first, new = targets["v"] == 0, targets["x"].isin(network.places["x"][:3])
    sums = np.array(
        [
            first & (targets["x"] == network.places["x"][0]) & (targets["time"] <= end),  # a place over time
            first & new & (targets["time"] == end - 8),  # a region at one time
            first & new & (targets["time"] > end),  # a region's forecast
            (new & (targets["time"] <= end)) * (1 - 2 * targets["v"]),  # the difference between the variables
            ~first & (targets["x"] == network.places["x"][3]),  # the variable that a station lacks
            (targets["x"] == network.places["x"][4]) & (targets["time"] <= end),  # a station's gaps
            first * (targets["x"] == network.places["x"][1]) * (-1) ** targets.index,  # changes from step to step
        ],
        dtype=float,
    )
    totals, sd = draws @ sums.T, np.sqrt(np.diag(sums @ covariance @ sums.T))
    np.testing.assert_allclose(np.log(totals.std(axis=0) / sd), 0, atol=0.15)
    np.testing.assert_allclose((totals.mean(axis=0) - sums @ mean) / sd, 0, atol=0.2 + network.kind.error)
    unknown = flat(found, "sd") > 1e-3
    inside = (draws >= flat(found, "lower")) & (draws <= flat(found, "upper"))
    assert inside[:, unknown].mean() == pytest.approx(0.9, abs=0.02)


def test_sums_of_joint_draws(network):
    check_sums(network, network.found, network.mean, network.covariance)


def test_one_scale(network):
    found = network.fit.predict(network.points, basics=[2])
    mean, covariance = network.referee.factorial(network.targets, [2])
    assert network.kind.route in found.attrs["method"]
    sd = np.sqrt(np.diag(covariance))
    shifts, ratios = (flat(found, "mean") - mean) / sd, np.log(flat(found, "sd") / sd)
    assert rms(shifts) < network.kind.error and np.abs(shifts).max() < 4 * network.kind.error
    assert rms(ratios) < 0.08 and np.abs(ratios).max() < 0.2  # the parameters' share is large, and from 64 draws


@pytest.mark.parametrize(
    "network",
    [name if name in SMALL else pytest.param(name, marks=pytest.mark.long) for name in KINDS],
    indirect=True,
    scope="module",
)
def test_sums_of_one_scales_draws(network):
    found = network.fit.predict(network.points, basics=[2], draws=400, seed=3)
    check_sums(network, found, *network.referee.factorial(network.targets, [2]))


def test_the_basics_and_the_trend_add_up(network):
    basics = range(1, len(network.fit.model.basics) + 1)
    parts = [flat(network.fit.predict(network.points, basics=[j]), "mean") for j in basics]
    trend = dense.trend(dense.posterior(network.fit), network.targets)
    np.testing.assert_allclose(np.sum(parts, axis=0) + trend, flat(network.found, "mean"), atol=1e-3)


def test_an_assessment(network):
    points = network.points[
        network.points["time"].between(network.end - 12, network.end) & (network.points["time"] % 1 == 0)
    ]
    found = st.assess(network.fit, points, {"mean": "mean(a)"}, period="all", draws=200).squeeze()
    chosen = network.targets.index.isin(points.index)
    means = np.array([chosen & (network.targets["x"] == x) for x in network.places["x"]]) / 13
    sd = np.sqrt(np.maximum(np.diag(means @ network.covariance @ means.T), 0))
    assert "warning" not in found.attrs
    np.testing.assert_allclose(found["sd"], sd, rtol=0.2, atol=1e-4)
    assert np.all(np.abs(found["mean"] - means @ network.mean) <= 3 * network.kind.error * sd + 1e-4)
    assert np.all(np.abs(found["median"] - means @ network.mean) <= 0.5 * sd + 1e-4)


def test_a_filled_record(network):
    if not network.kind.regular:
        pytest.skip("irregular times have no gaps")
    table = network.fit.fill(draws=100)
    gaps = table[~table["observed"]].assign(v=lambda t: (t["variable"] == "b").astype(int))
    mean, covariance = network.referee.cokriged(gaps)
    inside = gaps["time"].between(0, network.end).values
    network.check(gaps["mean"].values[inside], gaps["sd"].values[inside], mean[inside], np.diag(covariance)[inside])
    totals = gaps.filter(like="draw_").sum()
    assert totals.std() == pytest.approx(np.sqrt(covariance.sum()), rel=0.25)
    np.testing.assert_array_equal(np.sort(table["mean"][table["observed"]]), np.sort(network.known["value"]))


@pytest.mark.parametrize("unit", ["station", "value"])
def test_cross_validation(network, unit):
    if unit == "value" and network.kind.route == "local neighbourhoods":
        pytest.skip("the other kinds cover it, and this one is slow")
    known = network.known
    table = dense.for_the_package(known).merge(st.cross_validate(network.fit, unit), on=[*network.keys, "variable"])
    mean, variance = network.referee.left_out(
        known["x"].values + 1j * known["y"].values if unit == "station" else known.index
    )
    shifts, ratios = (table["mean"] - mean) / np.sqrt(variance), np.log(table["sd"] / np.sqrt(variance))
    assert rms(shifts) < network.kind.error
    assert rms(ratios) < 0.05


def test_a_backtest_and_other_data(network):
    known, origin = network.known, network.end - 3.0
    past = known[known["time"] <= origin]
    table = st.backtest(network.fit, horizon=3, origins=[origin]).query("method == 'fit'")
    table = table.assign(v=(table["variable"] == "b").astype(int))
    mean, covariance = dense.Referee(network.fit, past, network.kind.groups).cokriged(table)
    network.check(table["mean"].values, table["sd"].values, mean, np.diag(covariance))

    found = network.fit.with_data(network.read(past)).predict(table[network.keys])
    at = table["v"].values, np.arange(len(table))
    network.check(found["mean"].values[at], found["sd"].values[at], mean, np.diag(covariance))


def test_a_saved_fit(network, tmp_path):
    network.fit.save(tmp_path / "fit.nc")
    found = st.load(tmp_path / "fit.nc").predict(network.points)
    network.check(flat(found, "mean"), flat(found, "sd"), network.mean, np.diag(network.covariance))
    np.testing.assert_allclose(found["sd"], network.found["sd"], atol=1e-6)
