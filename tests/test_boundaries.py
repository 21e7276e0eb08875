import json

import numpy as np
import pandas as pd
import pytest
import shapely

import bayes_stlcm as st
from bayes_stlcm.boundaries import cut_at_antimeridian


def wrapped(shape):
    return shapely.transform(shape, lambda xy: np.column_stack([(xy[:, 0] + 180) % 360 - 180, xy[:, 1]]))


def test_a_polygon_and_its_holes_are_cut_at_180_degrees():
    holes = shapely.box(179.5, -17.5, 180.5, -17), shapely.box(181, -17.5, 181.5, -17)
    cut = cut_at_antimeridian(wrapped(shapely.box(178, -18, 183, -16) - holes[0] - holes[1]))
    assert sorted((part.bounds, part.area) for part in cut.geoms) == [
        ((-180, -18, -177, -16), 5.5),
        ((178, -18, 180, -16), 3.75),
    ]


def test_a_polygon_that_ends_at_180_degrees_stays_one():
    assert cut_at_antimeridian(wrapped(shapely.box(178, -18, 180, -16))).equals(shapely.box(178, -18, 180, -16))


@pytest.mark.parametrize("lat", [80, -80])
def test_a_polygon_round_a_pole_reaches_it(lat):
    cap = shapely.Polygon([(lon, lat) for lon in (10, 100, -170, -80)])
    assert cut_at_antimeridian(cap).equals(shapely.box(-180, lat, 180, np.copysign(90, lat)))


def test_zones_are_written_cut(tmp_path):
    table = pd.DataFrame({"lon": [179.2, -179.5, 179.7], "lat": [-17.2, -17.8, -17.5], "a": [1.0, 3.0, 2.0]})
    model = st.LCM(["a"], [st.ProductSum(st.Exponential(90), st.Exponential(5), k=(1, 0, 0))], [[[1.0]]])
    fit = st.krige(table, model, mean=0)
    nodes = st.grid(fit.data, shape=(4, 3), bounds=(178, -19, 182, -16))
    zones = {"Fiji": shapely.box(179, -18, 181, -17)}
    st.write_table(st.assess(fit, nodes, {"m": "mean(a)"}, "all", zones=zones, draws=5), tmp_path / "a.geojson")
    shape = shapely.geometry.shape(json.loads((tmp_path / "a.geojson").read_text())["features"][0]["geometry"])
    np.testing.assert_allclose(
        sorted(shapely.bounds(shape.geoms).tolist()), [[-180, -18, -179, -17], [179, -18, 180, -17]], atol=1e-6
    )
    assert all(part.exterior.is_ccw for part in shape.geoms)
