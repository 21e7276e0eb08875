import re

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.gneiting import Gneiting
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Constant, Cosine, Matern, Nugget
from bayes_stlcm.covariance.mixing import GridMixing
from bayes_stlcm.covariance.model_file import model_to_text, read_model, write_model
from bayes_stlcm.errors import InputError

PHI = GridMixing([0.5, 2], [1, 3])
MIXED = LCM(
    ["NO₂", "CO"],
    [
        ProductSum(Matern(3, 0.8, ratio=0.5, angle=20) + Nugget(), Cosine(24) + Constant(), K=0.2),
        Integrated(example=3, phi=PHI, omega=2, k=(1, 2, 3)),
        Integrated(example=2, phi=PHI, alpha=1.5),
        Integrated(phi=scipy.stats.lognorm(0.5, scale=2)),
        Gneiting(3, 4, 0.2),
    ],
    [np.stack([np.eye(2), np.ones((2, 2)), np.eye(2) / 3]), *[[[2, -1], [-1, 3]]] * 4],
    "km",
    "d",
)
TEXT = """format = 1
variables = ["a", "b"]
[[basic]]
space = { type = "exponential", range = 5 }
time = [{ type = "nugget", sill = 0.5 }, { type = "cosine", period = 24 }]
K = 0.3
B = [[1, 0.5], [0.5, 2]]
repair = true
[[basic]]
type = "integrated"
example = 1
phi = { type = "gamma", n = 2, beta = 2.7 }
space_sill = 400
time_sill = 250
global_sill = 470
B = [[1, 0], [0, 1]]
"""


@pytest.mark.parametrize("name", ["mixed", "milan_1997", "milan_1999", "puglia_2006", "puglia_2009"])
def test_round_trip(tmp_path, name):
    model = MIXED if name == "mixed" else read_model(name)
    write_model(model, tmp_path / "model.toml")
    back = read_model(tmp_path / "model.toml")
    for attribute in ("variables", "basics", "space_unit", "time_unit"):
        assert getattr(back, attribute) == getattr(model, attribute)
    assert all(map(np.array_equal, back.coregionalization, model.coregionalization))
    if name == "mixed":
        assert back.basics[1].phi is back.basics[2].phi


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    (tmp_path / "model.toml").write_text(model_to_text(MIXED), encoding=encoding, newline="\r\n")
    assert read_model(tmp_path / "model.toml").basics == MIXED.basics


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 4", "format 4.*Upgrade"),
        ("K = 0.3", "K = 0.9", "basic 1: .*K = 0.9, .*0.666667"),
        ("K = 0.3", "K = true", "basic 1: K is True"),
        ("K = 0.3", "K = 0,3", "line 6"),
        ("range", "rnage", "basic 1: Unknown entry 'rnage'"),
        ("exponential", "exp", "Unknown type 'exp'.*exponential"),
        ("period = 24", "period = 24, range = 12", "both a period and a range"),
        ("repair = true", 'repair = "yes"', "repair = 'yes'"),
        ("[[1, 0.5], [0.5, 2]]", "[[1, 0.5], [0.5]]", "B of basic 1 must be a 2 × 2 matrix"),
        ("[[1, 0.5], [0.5, 2]]", "[[1e-9, 5e-9], [0, 1e-9]]", "not symmetric"),
        ("time_sill = 250\n", "", "basic 2: the entry 'time_sill' is missing"),
    ],
)
def test_errors_name_the_place(tmp_path, old, new, message):
    (tmp_path / "model.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / "model.toml")


def test_an_unknown_name_lists_the_published_models():
    with pytest.raises(InputError, match="milan_1997, milan_1999"):
        read_model("milan")


VALUES = [
    "",
    "0",
    "-1",
    "3",
    "1e308",
    "1e-320",
    "9" * 400,
    "nan",
    "inf",
    "true",
    '"x"',
    "[]",
    "[1]",
    "{}",
    "2006-12-01",
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=200)
@given(st.sampled_from([TEXT, model_to_text(MIXED)]), st.randoms(use_true_random=True), st.sampled_from(VALUES))
def test_mangled_files_give_a_model_or_an_input_error(tmp_path_factory, text, random, value):
    pattern = random.choice([r'"[^"\n]*"|-?\b[\d.]+', r"(?<== ).*", r"\w+|\S"])
    start, end = random.choice([match.span() for match in re.finditer(pattern, text)])
    path = tmp_path_factory.getbasetemp() / "mangled.toml"
    path.write_text(text[:start] + value + text[end:], encoding="utf-8")
    try:
        model = read_model(path)
    except InputError as error:
        assert "mangled.toml" in str(error)
    else:
        assert all(np.isfinite(B).all() for B in model.coregionalization) and "ST-LCM" in repr(model)
        assert model_to_text(model).startswith("format = 1")
