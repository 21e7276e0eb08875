import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.reader import read_data
from bayes_stlcm.readers.sources.geoeas import looks_like_geoeas, read_geoeas, write_geoeas

TEXT = "Two stations\n3\nx\ny\nNO2 µg\n1 2 3.5\n4 5 -999\n"


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("cp1252") + b"\x1a",
        TEXT.encode("utf-16"),
        TEXT.replace("\n3\n", "\n 3 2 1 1\n").encode(),
        TEXT.replace("1 2 3.5", "1.,\t2\n\n0.35D+01").encode(),
    ],
)
def test_spellings_give_one_table(tmp_path, raw):
    (tmp_path / "a.dat").write_bytes(raw)
    table = read_geoeas(tmp_path / "a.dat")
    assert table.to_dict("list") == {"x": [1, 4], "y": [2, 5], "NO2 µg": [3.5, -999]}
    assert table.attrs["title"] == "Two stations"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n3\n", "\nthree\n", "line 2: expected the number of columns"),
        ("\n3\n", "\n4\n", "line 6: expected the name of column 4"),
        ("1 2 3.5", "1 2", "line 6: expected 3 values, found 2"),
        ("3.5", "3,5", "line 6: expected 3 values, found 4"),
        ("-999", "", "line 7: expected 3 values, found 2"),
        ("-999", "****", "line 7: expected a number for NO2"),
    ],
)
def test_errors_name_the_line(tmp_path, old, new, message):
    (tmp_path / "a.dat").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        read_geoeas(tmp_path / "a.dat")


def test_round_trip_marks_missing_values(tmp_path):
    table = pd.DataFrame({"code": ["San Vito", "B"], "y": [4455000.125, 1e-9], "v": [np.nan, 2]})
    write_geoeas(table, tmp_path / "a.dat", "two\nlines")
    back = read_geoeas(tmp_path / "a.dat")
    assert back.to_dict("list") == {"code": ["San_Vito", "B"], "y": [4455000.125, 1e-9], "v": [-999, 2]}


def test_plain_tables_are_not_mistaken_for_it():
    assert looks_like_geoeas(TEXT)
    for text in ("x,y,v\n1,2,3\n4,5,6\n", "x y v\n1 2 3\n4 5 6\n", "v\n1\n2\n3\n", "t\n3\nx", ""):
        assert not looks_like_geoeas(text)


@given(st.integers(0, len(TEXT)), st.integers(0, 6), st.text(max_size=6))
def test_mangled_files_give_a_table_or_an_input_error(tmp_path_factory, at, cut, insert):
    path = tmp_path_factory.getbasetemp() / "mangled.dat"
    path.write_text(TEXT[:at] + insert + TEXT[at + cut :], encoding="utf-8")
    try:
        assert read_geoeas(path).shape[1] >= 1
    except InputError as error:
        assert "mangled.dat" in str(error)


def test_a_table_whose_rows_start_with_a_number_is_no_geoeas(tmp_path):
    rows = [f"3\t10\t20\t2021-03-{day}\t{day / 4}" for day in range(13, 19)]
    (tmp_path / "plain.txt").write_text("\n".join(["station\tx\ty\tdate\ta", *rows]))
    assert read_data(tmp_path / "plain.txt").values.tolist() == [3.25, 3.5, 3.75, 4, 4.25, 4.5]
