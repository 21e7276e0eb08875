import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_stlcm as st

MODEL = st.LCM(("a",), (st.ProductSum(st.Exponential(30), st.Exponential(60), K=0.5),), (np.eye(1),))


def table(freq="h", start="2021-01-01", unit="mg/l"):
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"station": list("ABCD"), "lon": [9.0, 9.1, 9.2, 9.4], "lat": [45.0, 45.1, 45.3, 45.2]})
    rows = places.merge(pd.DataFrame({"time": pd.date_range(start, periods=8, freq=freq)}), how="cross")
    return rows.assign(**{f"a ({unit})": rng.normal(10, 1, len(rows))})


def projected(rows):
    x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(rows.lon, rows.lat)
    return rows.drop(columns=["lon", "lat"]).assign(x=x, y=y)


OTHERS = {
    "time unit": lambda: (table("D"), {}),
    "origin": lambda: (table(start="2021-03-05"), {}),
    "centre of the projection": lambda: (table().query("station != 'D'"), {}),
    "reference system": lambda: (projected(table()), {"crs": 32632}),
    "unit": lambda: (table(unit="µg/l"), {}),
}


@pytest.mark.parametrize("what", OTHERS)
def test_another_frame_or_unit_is_converted(what):
    fit, (rows, options) = st.krige(table(), MODEL), OTHERS[what]()
    found = fit.with_data(st.read_data(rows, **options)).data
    assert found.frame == fit.data.frame and found.units == fit.data.units
    hours = (rows.time - pd.Timestamp("2021-01-01")) / pd.Timedelta("1h")
    np.testing.assert_allclose(found.t, hours)
    np.testing.assert_allclose(found.xy, fit.data.xy[: len(found.xy)], atol=1e-6)
    np.testing.assert_allclose(found.values, rows.filter(like="a (").squeeze() * (1e-3 if what == "unit" else 1))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (table(unit="ppm"), "in ppm, but the fit has it in mg/l"),
        (table(unit="NTU"), "in NTU, but the fit has it in mg/l"),
        (table().assign(time=np.tile(np.arange(8), 4)), "numbers for times"),
        (projected(table()), "unknown plane"),
    ],
)
def test_what_cannot_be_converted_is_refused(rows, message):
    with pytest.raises(st.InputError, match=message):
        st.krige(table(), MODEL).with_data(st.read_data(rows))


@pytest.mark.parametrize(
    "thresholds", [{"a": np.array([1.0, 2.0])}, {"a": "high"}, {"a": None}, np.ones(2), 50, {1: 2}]
)
def test_a_threshold_is_one_number_by_name(thresholds):
    with pytest.raises(st.InputError, match="threshold"):
        st.krige(table(), MODEL).predict(table().iloc[:1, :4], thresholds=thresholds)
