import numpy as np
import pandas as pd
import pyproj
import pytest

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.reader import read_data

TABLE = pd.DataFrame(
    {
        "station": ["A", "A", "B", "B"],
        "E": [9.1, 9.1, 9.4, 9.4],
        "N": [45.2, 45.2, 45.5, 45.5],
        "altitude": [120, 120, 800, 800],
        "when": ["2021-03-13", "2021-03-14"] * 2,
        "a": [1.0, 2.0, 4.0, 3.0],
    }
)


@pytest.fixture(scope="module")
def data():
    return read_data(TABLE, lon="E", lat="N", time="when")


def test_rows_keep_their_order_repeats_and_spelling(data, tmp_path):
    (tmp_path / "t.csv").write_text("when;e;n;a\n20.03.2021;9,40;45,5;\n13.03.2021;9,1;45,2;\n20.03.2021;9,40;45,5;\n")
    points = read_targets(tmp_path / "t.csv", data, covariates=["altitude", "N"])
    np.testing.assert_array_equal(points.xy, data.xy[[1, 0, 1]])
    np.testing.assert_array_equal(points.t, [7, 0, 7])
    np.testing.assert_array_equal(
        [points.covariates["altitude"], points.covariates["N"]], [[800, 120, 800], [45.5, 45.2, 45.5]]
    )
    assert points.table.iloc[0].to_dict() == {"when": "20.03.2021", "e": "9,40", "n": "45,5"}


def test_a_name_stands_in_for_place_and_attributes(data):
    table = pd.DataFrame({"Site": ["b"], "date": ["2021-03-15 12:00"]})
    points = read_targets(table, data, covariates=["altitude"])
    assert (points.xy.tolist(), points.t[0], points.covariates["altitude"][0]) == ([data.xy[1].tolist()], 2.5, 800)
    pd.testing.assert_frame_equal(points.table, table)


def test_other_reference_systems(data):
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(9.4, 45.5)
    table = pd.DataFrame({"x": [x], "y": [y], "time": ["2021-03-13"]})
    np.testing.assert_array_equal(read_targets(table, data, crs=32632).xy, data.xy[1:])
    with pytest.raises(InputError, match="data are in degrees"):
        read_targets(table, data)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"station": ["A", "Z"], "when": "2021-03-13"}, "no coordinates in row 1 .station Z"),
        ({"station": ["A", "B"], "when": ["2021-03-13", None]}, "no time in row 1"),
        ({"station": ["A", "B"], "when": [1, 2]}, "numbers, but the data's are dates"),
        ({"lon": [9.2], "lat": 45.3, "when": "2021-03-13"}, "'altitude', which the targets lack"),
        ({"lon": [9.2, 9.3], "lat": 45.3, "when": "2021-03-13", "altitude": [5, -999]}, "lack in row 1"),
        ({"when": ["2021-03-13"], "c": 1}, "Found no coordinates"),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_stlcm.readers.table.DataWarning")
def test_refusals(data, columns, message):
    with pytest.raises(InputError, match=message):
        read_targets(pd.DataFrame(columns), data, covariates=["altitude"])


def test_stations_of_the_data_may_leave_their_coordinates_empty_among_new_places(data):
    table = pd.DataFrame({"station": ["b", "new"], "lon": [None, 9.1], "lat": [None, 45.2], "when": "2021-03-13"})
    np.testing.assert_array_equal(read_targets(table, data).xy, data.xy[::-1])


def test_a_class_matches_however_its_accent_is_encoded():
    data = read_data(
        TABLE.assign(kind=["for\u00eat"] * 2 + ["ville"] * 2), lon="E", lat="N", covariates=["kind"], time="when"
    )
    table = pd.DataFrame({"lon": [9.2], "lat": 45.3, "when": "2021-03-13", "kind": "Fore\u0302t"})
    assert read_targets(table, data, covariates=["kind=for\u00eat"]).covariates["kind=for\u00eat"].tolist() == [1]
