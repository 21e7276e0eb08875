import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayes_stlcm.errors import InputError
from bayes_stlcm.gslib.removemult import run_removemult
from bayes_stlcm.readers.sources.geoeas import read_geoeas, write_geoeas

TEXT = r"""Cycles of two gases
START OF PARAMETERS:
in.dat       \ input
1 2 3 4      \ station, place and time
out.dat      \ output
2            \ gases
5            \ NO2
-9. 1.0e21
2            \ longest gap
4            \ period
10           \ shortest run
3            \ hours per step
1            \ intervals
300          \ their limits
420
6            \ CO
-9. 1.0e21
2
4
10
3
2
300 360 420
"""
STATION, STEP = np.divmod(np.random.default_rng(0).permutation(82), 41)
CYCLE = np.array([3.0, -1, 0, -2])[STEP % 4] * (1 + STATION)
CO_CYCLE = np.where(STEP < 20, 0.1, 0.3) * CYCLE
LEVEL = 20 + 0.5 * STEP
GAP = (STATION == 1) & (STEP >= 2) & (STEP < 5)


@pytest.fixture
def par(tmp_path):
    columns = {"code": np.array(["A", "B"])[STATION], "x": STATION, "y": 7, "t": 300 + 3 * STEP}
    columns |= {"NO2": np.where(GAP, -99, LEVEL + CYCLE), "CO": 2 + CO_CYCLE}
    write_geoeas(pd.DataFrame(columns), tmp_path / "in.dat", "Test")
    return tmp_path / "run.par"


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        "\ufeff" + TEXT.replace("\n", "\r\n").replace("e21", "d21"),
        TEXT.replace("300 360 420", "300 first\n360 second\n420").replace("\\", ""),
        TEXT.replace("1 2 3 4 ", "0 2 3 4 "),
    ],
    ids=["plain", "windows", "limits on three lines", "no station code"],
)
def test_recovers_the_cycles_record_by_record(par, content):
    par.write_text(content, encoding="utf-8")
    summary, out = run_removemult(par), read_geoeas(par.parent / "out.dat")
    assert list(out)[1:] == ["x", "y", "t", "NO2 deseasonalized", "NO2 cycle", "CO deseasonalized", "CO cycle"]
    wanted = np.column_stack([np.where(GAP, -999, LEVEL), CYCLE, np.full(82, 2), CO_CYCLE])
    wanted[STEP == 40] = -999
    np.testing.assert_allclose(out.iloc[:, 4:], wanted, atol=1e-10)
    assert "157 values deseasonalized, 4 missing" in str(summary)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 2 3 4 ", "1 2 3 ", r"line 4: expected the columns.*\(4 numbers\)"),
        ("1 2 3 4 ", "2 1 3 4 ", "line 4: expected numbers in column 1"),
        ("1 2 3 4 ", "3 2 3 4 ", "repeats a station and a time"),
        ("out.dat", "in.dat", "line 5: .*would overwrite"),
        ("4            ", "1 ", "line 10: expected the period"),
        ("10           ", "99 ", "line 7: no station has enough NO2"),
        ("3            ", "2 ", r"line 12: expected times a whole number of units \(2\)"),
        ("420\n6", "6", "line 14: expected 2 ascending limits"),
        ("2            \\ gases", "3", "expected the column of variable 3.*end of the file"),
    ],
)
def test_errors_name_the_line(par, old, new, message):
    par.write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=message):
        run_removemult(par)
    assert not (par.parent / "out.dat").exists()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(TEXT.index("2            "), len(TEXT)), st.integers(0, 5), st.text("0129.-e ,\n\\x*", max_size=4))
def test_mangled_files_run_or_give_an_input_error(par, at, cut, insert):
    par.write_text(TEXT[:at] + insert + TEXT[at + cut :])
    try:
        assert len(read_geoeas(run_removemult(par).files[0])) == 82
    except InputError as error:
        assert re.search(r"line \d+", str(error))
