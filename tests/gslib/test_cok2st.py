import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayes_stlcm.covariance.model_file import read_model, write_model
from bayes_stlcm.errors import InputError
from bayes_stlcm.gslib.cok2st import cok2st_model, run_cok2st
from bayes_stlcm.readers.sources.geoeas import read_geoeas, write_geoeas

# The figures of Appendix B of De Iaco et al. (2010): per nested model the spatial nugget, a spatial and a
# temporal structure (type, contribution, range), the temporal nugget and the global sill.
PUBLISHED = {
    (1, 1): [
        (0.062, (0, 0.0, 0), (0, 0.0, 0), 0.0217, 0.062217),
        (0, (1, 0.0867, 28000), (7, 0.0931, 12), 0, 0.1783),
        (0, (2, 0.05152, 45000), (7, 0.03424, 36), 0, 0.0802),
    ],
    (1, 2): [
        (0.1, (1, 0.0, 0), (7, 0.0, 0), 0.035, 0.10035),
        (0, (1, 1.8055, 28000), (7, 1.93923, 12), 0, 3.7135),
        (0, (2, 2.25078, 45000), (7, 1.49586, 36), 0, 3.5058),
    ],
    (2, 2): [
        (180, (1, 0.0, 0), (7, 0.0, 0), 63.0, 180.63),
        (0, (1, 81.0, 28000), (7, 87.0, 12), 0, 166.6),
        (0, (2, 118.335, 45000), (7, 78.645, 36), 0, 184.32),
    ],
}
HEAD = {
    "data": "in.dat",
    "count": "2",
    "columns": "2 3 4 7 5",
    "trim": "-0.01 1.0e21",
    "mode": "0",
    "jackknife": "jack.dat",
    "jackknife_columns": "1 2 3 4 0",
    "colocated": "0",
    "covariate": "cov.dat",
    "covariate_column": "1",
    "level": "3",
    "debug": "run.dbg",
    "output": "out.dat",
    "x": "3 684000 2500",
    "y": "2 4455000 2500",
    "t": "2 8017 1.0",
    "points": "1 1 1",
    "limits": "2 99 99",
    "primary": "20000.0 20000.0 180.0",
    "secondary": "20000.0 20000.0 180.0",
    "angles": "0.0 0.0 0.0",
    "kind": "2",
    "means": "3.38 2.32 0.00 0.00",
    "nested": "3",
    "sum": "1",
}
GRID = np.array(
    [(684000 + 2500 * i, 4455000 + 2500 * j, 8017 + k) for k in range(2) for j in range(2) for i in range(3)]
)
rng = np.random.default_rng(0)
XYT = np.column_stack(
    [np.repeat(GRID[0, :2] + rng.uniform(0, 9000, (3, 2)).round(), 4, 0), np.tile(range(8013, 8017), 3)]
)
Z = np.column_stack([rng.uniform(1, 3, 12), rng.uniform(20, 60, 12)]).round(3)
Z[[1, 5], 0], Z[2, 1] = (-999, -0.5), -999


def text(model=PUBLISHED, **changes):
    lines = ["  A test", "  ******", "", "START OF PARAMETERS:"]
    lines += [f"{value}    \\{name}" for name, value in (HEAD | changes).items()]
    for (i, j), entries in model.items():
        lines.append(f"{i} {j}    \\pair")
        for nugget, *structures, time_nugget, sill in entries:
            lines.append(f"{len(structures)} {nugget}    \\count")
            for code, contribution, major, *more in structures:
                minor, angle = more or (major, 0)
                lines += [
                    f"{code} {contribution} {angle} 0.0 0.0    \\structure",
                    f"{major} {minor} {major}    \\ranges",
                ]
            lines.append(f"{time_nugget} {sill}    \\sill")
    return "\n".join(lines) + "\n"


@pytest.fixture
def par(tmp_path):
    columns = {"code": 1, "x": XYT[:, 0], "y": XYT[:, 1], "t": XYT[:, 2], "NO2": Z[:, 1], "other": 0, "CO": Z[:, 0]}
    write_geoeas(pd.DataFrame(columns), tmp_path / "in.dat", "Test")
    return tmp_path / "run.par"


def run(par, content):
    par.write_text(content, encoding="utf-8")
    return run_cok2st(par), read_geoeas(par.parent / "out.dat").to_numpy()


def variogram(entries, lag, product):
    """Eqs. 5 to 7 of the paper, straight from a pair's figures."""
    total = 0
    for nugget, *structures, time_nugget, sill in entries:
        gamma, sills = [nugget * lag[:2].any(), time_nugget * (lag[2] != 0)], [nugget, time_nugget]
        for code, contribution, major, *more in (s for s in structures if s[1]):
            minor, angle = more or (major, 0)
            turned = (lag[0] + 1j * lag[1]) * np.exp(1j * np.radians(angle))
            h = abs(lag[2]) if code > 5 else np.hypot(turned.imag, turned.real * major / minor)
            r = h / major
            if code % 5 == 4:
                total += contribution * h**major
                continue
            shapes = [np.cos(np.pi * r), (r < 1) * (1 - 1.5 * r + r**3 / 2), np.exp(-3 * r), np.exp(-3 * r * r)]
            gamma[code > 5] += contribution * (1 - shapes[code % 5])
            sills[code > 5] += contribution
        if product:
            total += sill * (1 - (1 - gamma[0] / sills[0]) * (1 - gamma[1] / sills[1]))
        else:
            total += sum(gamma) - (np.prod(gamma) and (sum(sills) - sill) / np.prod(sills) * np.prod(gamma))
    return total


def plain(nodes, model=PUBLISHED, kind=2, product=False, covariate=None, leave_out=False):
    """Cokriging from all valid data, by a system written in variograms."""

    def C(first, second):
        entries = model[tuple(sorted((first[1] + 1, second[1] + 1)))]
        return (kind < 2) * sum(e[-1] for e in entries) - variogram(entries, first[0] - second[0], product)

    out, means = [], [3.38, 2.32]
    for n, node in enumerate(nodes):
        data = [(XYT[i], a, Z[i, a]) for i, a in zip(*np.nonzero(Z >= -0.01), strict=True)]
        data = [d for d in data if not (leave_out and d[1] == 0 and (d[0] == node).all())]
        data += [] if covariate is None or covariate[n] == -999 else [(node, 1, covariate[n])]
        F = np.array([[[], [1], [a == 0, a == 1]][kind] for _, a, _ in data], dtype=float)
        left = np.block([[np.array([[C(d, e) for e in data] for d in data]), F], [F.T, np.zeros((kind, kind))]])
        right = np.array([C(d, (node, 0)) for d in data] + [1, 0][:kind])
        x = np.linalg.solve(left, right)
        mean = means[0] + x[: len(data)] @ [z - means[a] for _, a, z in data]
        out.append((mean, C((node, 0), (node, 0)) - x @ right))
    return np.array(out)


@pytest.mark.parametrize("kind", [0, 1, 2])
def test_published_model_on_a_grid(par, kind):
    summary, out = run(par, text(kind=kind))
    np.testing.assert_allclose(out, plain(GRID, kind=kind), rtol=1e-8)
    assert [file.name for file in summary.files] == ["out.dat", "run.dbg"]
    assert "12 nodes estimated, 0 missing" in str(summary)
    assert "1 of 11 values of CO lie outside the trimming limits" in str(summary)


def proportional(*entries):
    return {
        pair: [(b * n, *((c, b * cc, *r) for c, cc, *r in s), b * m, b * g) for n, *s, m, g in entries]
        for pair, b in {(1, 1): 1, (1, 2): -3, (2, 2): 40}.items()
    }


MODELS = {
    "anisotropy": proportional((0.2, (3, 1, 9000, 3000, 30), (2, 1, 2000, 8000, 10), (6, 1, 5), (10, 0.5, 4), 0.1, 3)),
    "directional hole": proportional((0.5, (5, 1, 1e20, 3000, 20), (8, 1, 3), 0.5, 2)),
    "power": proportional((0.3, (4, 1e-4, 1.2, 0.6, 45), (9, 0.1, 0.8), 0.3, 0.3), (0, (4, 1e-3, 1), (7, 1, 9), 0, 0)),
    "space alone": proportional((0.2, (2, 1, 9000), 0, 1.2), (0.1, 0.1, 0.1)),
    "unequal shares": {
        (1, 1): [(0.5, (1, 1, 9000), (7, 1, 6), 0, 1.8)],
        (1, 2): [(0, (1, 2, 9000), (7, 1.5, 6), 0, 2.5)],
        (2, 2): [(5, (1, 40, 9000), (7, 30, 6), 0, 60)],
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_structure_types(par, name):
    model = MODELS[name]
    content = text(model, nested=len(model[1, 1]))
    np.testing.assert_allclose(run(par, content)[1], plain(GRID, model), rtol=1e-7)
    if name == "power":
        with pytest.raises(InputError, match="line 31: a power structure has no covariance"):
            cok2st_model(par)
        return
    write_model(cok2st_model(par), par.with_suffix(".toml"))
    got = read_model(par.with_suffix(".toml")).variogram(1000, 2, dy=-2500)
    for (i, j), entries in model.items():
        assert got[i - 1, j - 1] == pytest.approx(variogram(entries, np.array([1000, -2500, 2]), False))


def test_product_option(par):
    np.testing.assert_allclose(run(par, text(sum=0))[1], plain(GRID, product=True), rtol=1e-8)


def test_converts_to_the_published_model(par):
    par.write_text(text())
    model, published = cok2st_model(par), read_model("puglia_2006").in_units("m", "h")
    assert model.variables == ("CO", "NO2")
    assert [B.shape for B in model.coregionalization] == [(2, 2)] * 3
    h, u = np.meshgrid([0, 10, 9000, 1e5], [0, 1, 20, 300])
    np.testing.assert_allclose(model.variogram(h, u), published.variogram(h, u), rtol=1e-3)
    (par.parent / "in.dat").unlink()
    assert cok2st_model(par).variables == ("Z1", "Z2")


def test_a_global_sill_rounded_past_its_bound_is_mended(par):
    summary, out = run(par, text(proportional((0.3334, (7, 0.2, 9), 0, 0.333)), nested=1))
    assert "taken for rounding" in str(summary)
    np.testing.assert_allclose(out, plain(GRID, proportional((0.3334, (7, 0.2, 9), 0, 0.3334))), rtol=5e-3)


@pytest.mark.parametrize("colocated", [0, 1])
def test_cross_validation(par, colocated):
    out, valid = run(par, text(mode=2, colocated=colocated))[1], Z[:, 0] >= 0
    wanted = plain(XYT[valid], leave_out=True)
    table = np.column_stack([XYT[valid], Z[valid, 0], wanted, wanted[:, 0] - Z[valid, 0]])
    np.testing.assert_allclose(out, table, rtol=1e-7, atol=1e-8)


def test_jackknife_marks_and_counts_missing_nodes(par):
    nodes = np.array([[685000, 4456000, 8015.5, 2, 30], [686000, 4456000, 8018, -999, -999], [0, 0, 8017, 1, 30]])
    write_geoeas(pd.DataFrame(nodes, columns=list("xytvw")), par.parent / "jack.dat", "Held out")
    summary, out = run(par, text(mode=1, colocated=1, jackknife_columns="1 2 3 4 5"))
    np.testing.assert_allclose(out[:2, 4:6], plain(nodes[:2, :3], covariate=nodes[:, 4]), rtol=1e-8)
    assert (summary.estimated, summary.missing) == (2, 1)
    assert list(out[2, 4:]) == [-999] * 3 and out[1, 6] == -999


@pytest.mark.parametrize("records", [6, 12])
def test_gridded_covariate(par, records):
    covariate = np.r_[-999, 20.0 + 3 * np.arange(1, records)]
    write_geoeas(pd.DataFrame({"NO2": covariate}), par.parent / "cov.dat", "Covariate")
    wanted = plain(GRID, kind=0, covariate=np.tile(covariate, 2))
    np.testing.assert_allclose(run(par, text(colocated=1, kind=0))[1], wanted, rtol=1e-8)


def test_a_block_is_the_mean_of_its_points(par):
    fine = run(par, text(x="2 683375 1250", y="1 4455000 2500", t="2 8016.75 0.5"))[1]
    block = run(par, text(points="2 1 2"))[1][0]
    assert block[0] == pytest.approx(fine[:, 0].mean()) and block[1] < fine[:, 1].min()


def test_repeated_records_are_averaged(par):
    wanted, table = run(par, text(mode=2))[1], read_geoeas(par.parent / "in.dat")
    table = pd.concat([table, table[:1]], ignore_index=True)
    table.loc[[0, 12], "CO"] += [0.5, -0.5]
    write_geoeas(table, par.parent / "in.dat", "Twice")
    summary, out = run(par, text(mode=2))
    np.testing.assert_allclose(out, wanted)
    assert "2 values repeat" in str(summary)


TYPINGS = [
    lambda s: "\ufeff" + s.replace("\n", "\r\n"),
    lambda s: s.replace("    \\", "\\"),
    lambda s: s.replace("    \\", " "),
    lambda s: s.replace("    \\", "\t- 2 "),
    lambda s: s.replace("    \\", "\n\n \\ "),
    lambda s: re.sub(r" +\\.*", "", s),
    lambda s: re.sub(r"(\d) (\d)", r"\1, \2", s),
    lambda s: s.replace("1.0e21", "1.0D+21").replace("0.0 0.0 0.0", "3*0."),
    lambda s: s.replace("20000.0 180.0", "20000.0\n180.0").replace("1 2    \\pair", "2 1"),
    lambda s: s.replace("in.dat", '".\\in.dat"') + "\nEnd of the model\n",
]


@pytest.mark.parametrize("typing", TYPINGS)
def test_ways_of_typing_give_one_result(par, typing):
    np.testing.assert_array_equal(run(par, typing(text()))[1], run(par, text())[1])


def test_names_relative_to_the_working_folder(par, monkeypatch):
    monkeypatch.chdir(par.parent)
    Path("in.dat").rename("my data.dat")
    Path("pars").mkdir()
    Path("pars/run.par").write_text(text(data="my data.dat", level=0))
    assert run_cok2st("pars/run.par").files == (Path("out.dat"),)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace("START", "BEGIN"), "no line START OF PARAMETERS"),
        (text(data="absent.dat"), "line 5: cannot find absent.dat"),
        (text(columns="2 3 4 9 5"), "line 7: expected a column from 1 to 7"),
        (text(trim="-0,01 1,0e21"), "line 8: .*decimals with a point"),
        (text(trim="70 80"), "line 7: no value of the primary variable CO"),
        (text(mode=3), "line 9: expected the option.*from 0 to 2, found 3"),
        (text(jackknife=""), "line 11: expected the name of the jackknife file"),
        (text(output="in.dat"), "line 17: .*would overwrite"),
        (text(x="3.5 0 1"), "line 18: expected the number of nodes in x"),
        (text(x="999999 0 1", y="999999 0 1"), "GB of memory"),
        (text(limits="2 10"), r"line 22: expected the fewest.*\(3 numbers\)"),
        (text(limits="2 10").replace("\\limits", ""), "line 22: expected the fewest"),
        (text(angles="0 10 0"), "line 25: expected 0 for the second"),
        (text().replace("0.1783", "0.2"), "line 42: expected a global sill from 0.0931 to 0.1798"),
        (text().replace("1 0.0867", "11 0.0867"), "line 38: expected a structure's type"),
        (text().replace("28000 28000", "29000 29000", 1), "line 37: nested model 2 is no valid"),
        (text({pair: PUBLISHED[pair] for pair in [(1, 1), (2, 2)]}), "1 2 is missing.*end of the file"),
        (text(MODELS["power"], nested=2, kind=0), "line 26: A power structure has no covariance"),
        (text(proportional((1, (5, 1, 900), 1, 2)), nested=1), "on a line only"),
    ],
    ids=range(19),
)
def test_errors_name_the_line(par, content, message):
    with pytest.raises(InputError, match=message):
        run(par, content)


WORDS = st.sampled_from(
    ["", "\n", "0", "-1", "1", "2", "4", "5", "9", "0.5", "1e30", "1e-30", "1e999", "x", "\\", "2*"]
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.randoms(use_true_random=True), WORDS), min_size=1, max_size=2))
def test_mangled_files_run_or_give_an_input_error(par, edits):
    words = text().split(" ")
    for random, word in edits:
        words[random.choice([i for i, old in enumerate(words) if old and "dat" not in old])] = word
    par.write_text(" ".join(words))
    try:
        summary = run_cok2st(par)
        out = read_geoeas(summary.files[0])
        assert np.isfinite(out.to_numpy()).all() and (out.Estimate == -999).sum() == summary.missing
        assert np.linalg.eigvalsh(cok2st_model(par).sill).max() > 0
    except InputError as error:
        assert re.search(r"line \d+|START|GB of memory", str(error))
