"""``summary``, ``scales`` and the view in a notebook, on draws that are made by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import bayes_stlcm as st
from bayes_stlcm.bayes.model.levels import Levels
from bayes_stlcm.covariance.parameters import normalized

PUGLIA = st.read_model("puglia_2009")
PLACES = np.random.default_rng(0).uniform(0, 60, (4, 2))
STUDY = st.krige(st.simulate(PUGLIA, PLACES, range(4)), PUGLIA).study
N = 1000


def posterior(template, report=None, model=None, **draws):
    """A fit whose two chains hold these ``draws`` (N, ...)."""
    arrays = {name: x.reshape(2, N // 2, *x.shape[1:]) for name, x in draws.items()}
    ds = xr.Dataset({n: (["chain", "draw", *(f"{n}_{i}" for i in range(x.ndim - 2))], x) for n, x in arrays.items()})
    return st.Fit("bayes", STUDY, template, np.zeros((1, 3)), {"posterior": ds}, report or {}, {"model": model})


def fixed(*basics):
    return st.Fit("fixed", STUDY, st.LCM(PUGLIA.variables, basics, [np.eye(3)] * len(basics)))


@pytest.fixture(scope="module")
def drawn():
    rng = np.random.default_rng(1)
    roots = rng.normal(size=(N, 3, 5))
    return {
        "k_1": rng.dirichlet([4, 3, 2], N),
        "B_1": 50 * roots @ roots.transpose(0, 2, 1),
        "space_range_1": rng.lognormal(3, 0.3, N),
        "time_range_1": np.repeat(rng.lognormal(1, 0.3, N // 10), 10),
    }


@pytest.fixture(scope="module")
def fit(drawn):
    return posterior(normalized(PUGLIA), {"r_hat": 1.0}, PUGLIA, **drawn)


def test_the_published_figures_come_back_at_the_published_sills():
    unit = st.Fit("classical", STUDY, normalized(PUGLIA), options={"model": PUGLIA})
    for table in (unit.summary(global_sills=[293, 8.7]), unit.summary(global_sills="model")):
        rows = ["K[1]", "K[2]", "space_sill[1]", "time_sill[2]", "B_1[O3, temperature]", "time_range_1"]
        assert list(table.loc[rows, "mean"]) == pytest.approx([0.0025715, 0.104936, 206, 8.3, 0.08532, 3], rel=1e-4)
        assert table[["sd", "lower", "upper"]].isna().all(axis=None)
        assert "global sills 293, 8.7" in repr(table)
    published = st.Fit("fixed", STUDY, PUGLIA)
    assert published.summary(global_sills="model").loc["K[1]", "mean"] == pytest.approx(0.0025715, rel=1e-4)
    assert published.summary().loc["B_1[O3, O3]", "mean"] == pytest.approx(0.98635 * 293)


def test_each_draw_is_rescaled(fit, drawn):
    k1, k2, k3 = 293 * drawn["k_1"].T
    table = fit.summary(0.8, global_sills="model")
    for row, x in (("K[1]", k1 / (k1 + k2) / (k1 + k3)), ("B_1[O3, humidity]", drawn["B_1"][:, 0, 2] / 293)):
        assert list(table.loc[row]) == pytest.approx([x.mean(), x.std(), *np.quantile(x, [0.1, 0.9])])
    assert list(table.loc["K[2]"]) == pytest.approx([0.104936, 0, 0.104936, 0.104936], rel=1e-5)
    assert list(table.index) == list(st.Fit("fixed", STUDY, PUGLIA).summary().index)


def test_unit_sills_are_stated_only_where_they_hold(fit, drawn):
    assert "global sills are 1" in repr(fit.summary()) and "Global sills are fixed at 1" in repr(fit)
    free = posterior(normalized(PUGLIA), k_1=drawn["k_1"] * drawn["space_range_1"][:, None])
    assert free.summary().columns.name == "global sills free, 1" and "fixed at 1" not in repr(free)
    assert free.summary(global_sills=[2, 3]).loc["global_sill[1]"].tolist() == pytest.approx([2, 0, 2, 2])


def test_sills_may_leave_out_only_what_the_fit_added(drawn):
    cycle = st.ProductSum(st.Nugget() + st.Exponential(9), st.Cosine(7), k=(1, 0, 0))
    model = normalized(PUGLIA)
    model = replace(model, basics=[*model.basics, cycle], coregionalization=[*model.coregionalization, np.eye(3)])
    fit = posterior(Levels(np.ones(3)).added_to(model), **drawn)
    assert fit.summary(global_sills=np.array([293, 8.7])).columns.name == "global sills 293, 8.7, 1, 1"
    for wrong, words in [
        ([293], "1 global sills for 4 basics.*first 2"),
        ([1] * 5, "5 global sills"),
        ([293, 0], "positive"),
        ([293, np.nan], "positive"),
        ("paper", "positive"),
        ([[293, 8.7]], "positive"),
        ("model", "given model"),
    ]:
        with pytest.raises(st.InputError, match=words):
            fit.summary(global_sills=wrong)


def test_with_a_matrix_for_each_term_each_variable_has_its_own_K():
    basic = st.ProductSum(st.Exponential(9), st.Exponential(3), k=(1, 1, 1))
    B = [np.diag([6.0, 1, 1]), np.diag([3.0, 1, 1]), np.diag([1.0, 1, 8])]
    fit = st.Fit("fixed", STUDY, st.LCM(PUGLIA.variables, [basic], [B]))
    table = fit.summary(global_sills=[10])["mean"]
    assert list(table[["K[1, O3]", "K[1, humidity]", "B_1[k3, humidity, humidity]"]]) == pytest.approx(
        [6 / 9 / 7, 1 / 2 / 9, 8 * 3 / 10]
    )
    assert list(fit.scales().xs("K / K_max", level="quantity")["median"]) == pytest.approx([6 / 7, 1 / 2, 1 / 2])


def test_the_scales_come_from_all_draws(fit, drawn):
    k, B = drawn["k_1"], drawn["B_1"]
    spherical = brentq(lambda r: 1 - 1.5 * r + 0.5 * r**3 - np.exp(-3), 0, 1)
    expected = {
        (1, "all", "space range"): drawn["space_range_1"],
        (1, "all", "time range"): spherical * drawn["time_range_1"],
        (1, "all", "K / K_max"): k[:, 0] / np.minimum(k[:, 0] + k[:, 1], k[:, 0] + k[:, 2]),
        (1, "O3", "share of variance"): B[:, 0, 0] / (B[:, 0, 0] + 8.7 * PUGLIA.coregionalization[1][0, 0]),
        (1, "O3", "correlation with humidity"): B[:, 0, 2] / np.sqrt(B[:, 0, 0] * B[:, 2, 2]),
    }
    table = fit.scales(0.8)
    for row, x in expected.items():
        assert list(table.loc[row])[:3] == pytest.approx(np.quantile(x, [0.5, 0.1, 0.9]), rel=1e-5)
    ess = table.loc[1, "all"]["ess"]
    assert 800 < ess["space range"] < 1300 and 60 < ess["time range"] < 140  # that one repeats each draw ten times
    assert table.loc[2, "all"]["ess"].isna().all()


@dataclass(frozen=True)
class Hyperbolic(st.Ranged):
    def shape(self, r):
        return 1 / (1 + r)


@pytest.mark.parametrize(
    ("basic", "space", "time"),
    [
        (st.ProductSum(st.Nugget() + st.Smoothed(9, 4), st.Gaussian(5) + st.Cosine(7), K=0.1), 9, 5),
        (st.ProductSum(st.Exponential(9, ratio=0.2, angle=30), Hyperbolic(2), K=1), 9, 2 * np.expm1(3)),
        (st.Gneiting(9.0, 5.0), 9, 5 * np.expm1(3) / 19),
        (st.Integrated(phi=st.GammaMixing(2, 2.7), b=4414, c=8), 4414 * 2.7 * np.expm1(1), 8 * 2.7 * np.expm1(1)),
        (st.Integrated(phi=st.GridMixing([2.0], [1]), b=10, c=4), 15, 6),
    ],
)
def test_an_effective_range_is_where_the_correlation_has_fallen_to_five_percent(basic, space, time):
    assert list(fixed(basic).scales().loc[1, "all"]["median"][:2]) == pytest.approx([space, time], rel=1e-4)


def test_the_range_of_nested_structures_is_found_for_each_draw():
    model = fixed(st.ProductSum(st.Exponential(5) + st.Exponential(50), st.Nugget(), K=0.1)).template
    share = np.linspace(0.1, 0.9, N)
    table = posterior(model, space_shares_1=np.column_stack([1 - share, share])).scales()

    def reach(s):
        return brentq(lambda h: (1 - s) * np.exp(-0.6 * h) + s * np.exp(-0.06 * h) - np.exp(-3), 0, 99)

    assert list(table.loc[1, "all", "space range"])[:3] == pytest.approx([*map(reach, (0.5, 0.14, 0.86))], rel=1e-4)
    assert "time range" not in table.index.get_level_values("quantity")


def test_a_notebook_shows_the_tables_and_what_to_quote(fit, drawn):
    page = fit._repr_html_()
    figures = np.quantile(drawn["space_range_1"], [0.5, 0.05, 0.95])
    assert "<td>{:.3g} ({:.3g} to {:.3g})</td>".format(*figures) in page
    assert "ESS" in page and "figures to quote" in page and "rough" not in page
    quick = posterior(normalized(PUGLIA), **drawn)._repr_html_()
    assert "rough" in quick and "ESS" not in quick


def test_names_stay_text():
    model = replace(PUGLIA, variables=["<i>", "<u>", "<s>"])
    fit = st.krige(st.simulate(model, PLACES, range(4)), model)
    page = replace(fit, report={"notes": ["<q>"], "warnings": ["<a>"]})._repr_html_()
    assert all(f"<{tag}>" not in page and f"&lt;{tag}&gt;" in page for tag in "iusqa")


def test_a_repair_is_the_starting_models(fit):
    assert "note: in the starting model, B of basic 2 had an eigenvalue" in repr(fit)
    assert "note: B of basic 2 had an eigenvalue" in repr(st.Fit("fixed", STUDY, PUGLIA))
