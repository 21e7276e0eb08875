"""Non-detects, replicates, kinds of covariate and surveys."""

import numpy as np
import pandas as pd
import pytest

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.gridded.grids import grid
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.reader import read_data, read_like
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame(
    {
        "station": np.repeat(list("ABC"), 4),
        "x": np.repeat([100.0, 300.0, 700.0], 4),
        "y": np.repeat([500.0, 200.0, 900.0], 4),
        "day": np.tile([1, 2, 3, 4], 3),
        "urban": np.repeat([True, False, True], 4),
        "kind": np.repeat(["traffic", "rural", "industry"], 4),
        "a": ["1.5", "<0.5", "3", ">100", "4", "5", "6", "7", "<0.5", "<0.2", "<0.2", "<0.2"],
    }
)


def with_rows(*extra):
    return pd.concat([TABLE, *(TABLE[row : row + 1].assign(a=cell) for row, cell in extra)], ignore_index=True)


def test_limits_are_kept_beside_the_values():
    data = read_data(TABLE)
    assert (data.stations, data.values.tolist()) == (("A", "B", "C"), [1.5, 3, 4, 5, 6, 7])
    own = data.censored
    np.testing.assert_array_equal(
        [own.site, own.t, own.limit, own.above],
        [[0, 0, 2, 2, 2, 2], [2, 4, 1, 2, 3, 4], [0.5, 100, 0.5, 0.2, 0.2, 0.2], [0, 1, 0, 0, 0, 0]],
    )
    assert "0.0% missing; 5 more below a detection limit; 1 more above the range" in repr(data)
    assert len(data.to_frame()) == 6
    assert read_data(data, covariates="x").censored.covariates["x"].tolist() == [100, 100, 700, 700, 700, 700]
    assert read_data(TABLE.assign(b="<1")).variables == ("a",)


def test_replicates():
    data = read_data(with_rows((4, "5"), (4, "9"), (1, "0.7"), (2, "<1"), (8, "<0.1"), (3, ">200")))
    assert data.values.tolist() == [1.5, 0.7, 3, 6, 5, 6, 7]
    assert (data.replicates.index.tolist(), data.replicates.values.tolist()) == ([3, 3, 3], [4, 5, 9])
    assert data.censored.limit.tolist() == [200, 0.1, 0.2, 0.2, 0.2]
    with pytest.raises(InputError, match="no column tells them apart.*--duplicates mean"):
        read_data(with_rows(*((row, "9") for row in (0, 2, 4, 5, 6))))


def test_read_like_carries_limits_replicates_and_classes():
    data = read_data(TABLE, covariates="kind")
    table = with_rows((4, "5"))[lambda d: d.station != "C"]
    for source in (table, read_data(table.rename(columns={"day": "step"}), covariates="kind")):
        other = read_like(source, data)
        assert (other.censored.limit.tolist(), other.replicates.values.tolist()) == ([0.5, 100], [4, 5])
        assert other.values[other.replicates.index].tolist() == [4.5, 4.5]
        assert [other.covariates[name].sum() for name in data.covariates] == [0, 4, 2]
    assert len(read_like(TABLE[8:], data).censored) == 4


def test_kinds_of_covariate():
    data = read_data(TABLE, covariates=["x", "time", "day", "urban", "kind"])
    assert {name: values[[0, 2]].tolist() for name, values in data.covariates.items()} == {
        "x": [100, 300],
        "urban": [1, 0],
        "kind=industry": [0, 0],
        "kind=rural": [0, 1],
        "kind=traffic": [1, 0],
    }
    assert read_data(data, covariates=["kind", "time", "urban"]) is data
    targets = pd.DataFrame({"x": [1, 2], "y": 5, "day": 9, "urban": ["no", "yes"], "kind": ["Traffic", "industry"]})
    found = read_targets(targets, data, covariates=["time", "urban", "kind=rural", "kind=traffic"]).covariates
    np.testing.assert_array_equal(list(found.values()), [[0, 1], [0, 0], [1, 0]])
    with pytest.raises(InputError, match="no kind 'coast'.*industry, rural, traffic"):
        read_targets(targets.assign(kind="coast"), data, covariates=["kind=rural"])
    for given, wanted in (("rural", [1, 1]), ([["traffic", "rural"]], [0, 1])):
        assert grid(data, 1, shape=(2, 1), covariates={"kind": given}).covariates["kind=rural"].tolist() == [[wanted]]


def test_a_survey_needs_no_time():
    survey = TABLE[["x", "y"]][::4].assign(Zn=[3.0, 5.0, 4.0], Mo=[0.4, 0.2, 0.9])
    for table in (survey, survey.melt(["x", "y"])):
        data = read_data(table)
        assert (data.frame.survey, set(data.t), set(data.variables)) == (True, {0}, {"Zn", "Mo"})
    assert read_targets(survey[["x", "y"]], data).t.tolist() == [0, 0, 0]
    assert grid(data).t.tolist() == [0]
    with pytest.raises(InputError, match="no time column.*--time"):
        read_data(TABLE.drop(columns="day"))
    with pytest.raises(InputError, match="--time"):
        grid(read_data(TABLE))


def test_groundwater(shared_data):
    with pytest.warns(DataWarning, match="stations at one place"):
        data = read_data(shared_data / "groundwater.csv.gz")
    whole = data.joined()[0]
    assert not pd.DataFrame([whole.site, whole.variable, whole.t]).T.duplicated().any()
    means = pd.Series(data.replicates.values).groupby(data.replicates.index).mean()
    np.testing.assert_allclose(data.values[means.index], means)
    assert min(len(data.censored), len(means)) > 0


@pytest.mark.parametrize("time", ["day", "step"])
def test_read_like_converts_the_units_of_data(time):
    def read(unit, table=TABLE):
        return read_data(table.rename(columns={"a": f"a [{unit}]"}))

    source = read("mg/l", with_rows((4, "5")).rename(columns={"day": time}))
    other = read_like(source, read("µg/l"))
    np.testing.assert_allclose(other.values, 1000 * source.values)
    np.testing.assert_allclose(other.censored.limit, 1000 * source.censored.limit)
    np.testing.assert_allclose(other.replicates.values, [4000, 5000])
    assert other.units == {"a": "µg/l"}
    assert "a: converted 12 values from mg/l to µg/l." in other.notes
    np.testing.assert_allclose(read_like(read("°C"), read("K")).values, read("°C").values + 273.15)
    with pytest.raises(InputError, match="a is in mg/l, but the data have it in ppm"):
        read_like(source, read("ppm"))


def test_read_like_keeps_the_limit_of_a_second_station_at_one_place():
    table = pd.concat([TABLE, TABLE[4:5].assign(station="D", a="<0.5")])
    other = read_like(read_data(table.rename(columns={"day": "step"})), read_data(TABLE))
    assert (other.values[other.outvoted.index].tolist(), other.outvoted.values.tolist()) == ([4], [0.5])
