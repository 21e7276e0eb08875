"""Whatever the input, the readers give valid data or an InputError."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.reader import read_data

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_stlcm.readers.table.DataWarning")

ROWS = [[f"S{s}", f"{9 + s / 7:.3f}", f"{45 + s * s / 9:.3f}", f"2021-03-1{d + 2}", str(d), f"{s * d + d / 3:.1f}"]
        for s in range(3) for d in range(1, 4)]  # fmt: skip
WORDS = (
    "station x y lon lat time date hour year month day week minute variable value unit altitude name id t "
    '0 1 -1 24 99 -999 2021 1e308 -1e308 1e-320 inf nan NA <0.5 < 1,234 1.234 1,5 " , ; # 2021-03-13 13/03/2021 '
    "01/02/03 9999-12-31 0001-01-01 2021-03-13T01:00+02:00 2021-10-31T02:30 24:00 20210313 2021-W54 45°N ٣ ²"
)
CELLS = st.sampled_from(["", *WORDS.split()]) | st.text(max_size=5) | st.floats().map(str)
HEADERS = st.sampled_from(
    ["station lon lat date hour a", "station x y time variable value", "id x y b week a", "name x y year month a"]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "timezone": st.just("Europe/Rome"),
        "duplicates": st.sampled_from(["mean", "drop"]),
        "censored": st.just("half"),
        "crs": st.just(32632),
    },
)


@st.composite
def mangled(draw):
    rows = [draw(HEADERS).split(), *(list(row) for row in ROWS[: draw(st.integers(1, 9))])]
    for _ in range(draw(st.integers(1, 3))):
        i, j, cell = draw(st.integers(0, len(rows) - 1)), draw(st.integers(0, 5)), draw(CELLS)
        for row in rows[i : i + draw(st.sampled_from([1, 1, 9]))]:
            row[j] = cell
    return rows


def check(source, **options):
    try:
        data = read_data(source, **options)
        targets = read_targets(source, data, timezone=options.get("timezone"))
    except InputError as error:
        assert len(str(error)) > 30
        return
    assert np.isfinite([data.values, data.t]).all() and np.isfinite(data.xy).all() and np.isfinite(targets.xy).all()
    assert len(np.unique(data.xy, axis=0)) == len(data.xy) == len(data.stations) == np.unique(data.site).size
    assert len(set(zip(data.site, data.variable, data.t, strict=True))) == len(data)
    assert set(data.variable) == set(range(len(data.variables)))
    assert data.variables[0] in repr(data)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "data.csv"


@given(
    start=st.sampled_from([b"", b"\x1f\x8b", b"PK\3\4", b"PAR1", b"CDF\1", b"\xff\xfe", b"x,y,t,a\n"]), raw=st.binary()
)
def test_arbitrary_bytes(path, start, raw):
    path.write_bytes(start + raw)
    check(path)


@settings(max_examples=50)
@given(rows=mangled(), separator=st.sampled_from(",;\t "), options=OPTIONS)
def test_mangled_files(path, rows, separator, options):
    path.write_text("\n".join(map(separator.join, rows)), encoding="utf-8")
    check(path, **options)


@given(rows=mangled(), options=OPTIONS)
def test_mangled_frames(rows, options):
    check(pd.DataFrame(rows[1:], columns=rows[0]), **options)
