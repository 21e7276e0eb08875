import json

import numpy as np
import pandas as pd
import pytest

from bayes_stlcm.data.frame import Clock, Frame, local_crs, regular_step
from bayes_stlcm.errors import InputError

ROME = Clock("h", "2021-10-30T22:00:00", "Europe/Rome", 1.0)


@pytest.mark.parametrize(
    ("clock", "times", "t"),
    [
        (Clock(), [3, 1.5], [3, 1.5]),
        (Clock("d", "2021-01-01T00:00:00"), ["2021-01-03 12:00", "2020-12-31"], [2.5, -1]),
        (Clock("month", "2020-11-01T00:00:00"), ["2021-02"], [3]),
        (
            ROME,
            ["2021-10-31 01:00", "2021-10-31T02:00+02:00", "2021-10-31T02:00+01:00", "2021-10-31 03:00"],
            [1, 2, 3, 4],
        ),
    ],
)
def test_encode_and_back(clock, times, t):
    np.testing.assert_array_equal(clock.encode(times), t)
    np.testing.assert_array_equal(clock.encode(clock.decode(np.array(t))), t)


@pytest.mark.parametrize(
    ("clock", "times", "message"),
    [
        (Clock(), pd.date_range("2021", periods=2), "are numbers"),
        (Clock(), [1, np.nan], "Time 2 is missing"),
        (ROME, [1, 2], "are dates"),
        (ROME, ["01/02/2021"], "are dates"),
        (ROME, ["2021-01-01", None], "Time 2 is missing"),
        (ROME, "2021-10-31 02:00", "add its UTC offset"),
    ],
)
def test_times_of_the_wrong_kind(clock, times, message):
    with pytest.raises(InputError, match=message):
        clock.encode(times)


def test_projection_and_json():
    lon, lat = np.array([179.5, -179.5]), np.array([0.0, 0.0])
    frame = Frame("lon", "lat", geographic=True, crs=local_crs(lon, lat), clock=ROME)
    xy = frame.project(lon, lat)
    assert xy[1, 0] - xy[0, 0] == pytest.approx(40075.017 / 360)
    np.testing.assert_array_equal(frame.unproject(xy), np.column_stack([lon, lat]))
    assert Frame.from_dict(json.loads(json.dumps(frame.to_dict()))) == frame


def test_regular_step():
    assert regular_step(np.array([0.1, 0.2, 0.5, 0.2])) == pytest.approx(0.1)
    assert regular_step(np.array([0, 1, 2.5])) is None
