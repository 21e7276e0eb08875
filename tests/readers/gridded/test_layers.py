"""A raster that is the same everywhere, and counts its layers, shows which layers stand for a time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_stlcm.data.frame import Clock, Frame
from bayes_stlcm.errors import InputError, InputWarning
from bayes_stlcm.readers.gridded import sampling
from bayes_stlcm.readers.gridded.fields import opened
from bayes_stlcm.readers.gridded.rasters import sample_covariate, values_at

ORIGIN = "2021-01-01T00:00:00"
DAYS, HOURS, MONTHS = (Clock(unit, ORIGIN, None, 1.0) for unit in ("d", "h", "month"))
ONES = xr.DataArray(np.ones((2, 2)), {"y": [0.0, 1.0], "x": [0.0, 1.0]})


def counting(start, freq, periods, **options):
    stamps = pd.date_range(start, periods=periods, freq=freq, **options)
    return xr.DataArray(np.arange(float(periods)), {"time": stamps}) * ONES


def taken(raster, clock, t):
    return sample_covariate("c", raster, Frame(clock=clock), np.zeros(1), np.zeros(1), np.array(t, float)).ravel()


@pytest.mark.parametrize(
    ("raster", "clock", "t", "expected"),
    [
        (counting("2021-01-01", "h", 72), DAYS, [0, 2], [11.5, 59.5]),
        (counting("2021-01-01 00:30", "h", 72)[::-1], DAYS, [1], [35.5]),
        (counting("2021-01-01", "h", 72), DAYS, [1.5], [35.5]),
        (counting("2021-01-01", "6h", 12), DAYS, [1], [5.5]),
        (counting("2021-01-01 12:00", "D", 4), DAYS, [0, 1, 3], [0, 1, 3]),
        (counting("2021-01-01", "D", 4), HOURS, [23, 24, 95], [0, 1, 3]),
        (counting("2021-01-01", "D", 90), MONTHS, [1], [44.5]),
        (counting("2021-01-31", "ME", 3), DAYS, [0, 30, 31, 59], [0, 0, 1, 2]),
        (counting("2021-01-01", "MS", 3), MONTHS, [2, 0], [2, 0]),
        (counting("2020-01-01", "YS", 3), DAYS, [0, 364, 365], [1, 1, 2]),
        (counting("2021-01-01 00:30", "h", 5), HOURS, [0, 4], [0, 4]),
        (counting("2021-01-01", "10min", 18), HOURS, [1], [8.5]),
        (counting("2021-01-01", "3h", 3), HOURS, [1, 2, 6], [0, 1, 2]),
        (counting("2021-01-01", "h", 48), Clock("d", ORIGIN), [0.25, 1], [6, 35.5]),
        # Instants are in UTC, and dates are local: 08:00 UTC is midnight in Los Angeles.
        (counting("2021-01-01", "h", 48), Clock("h", "2021-01-01T08:00:00", "America/Los_Angeles", 1.0), [0], [8]),
        (counting("2021-01-01", "D", 3), Clock("h", "2021-01-01T08:00:00", "America/Los_Angeles", 1.0), [23], [0]),
        (counting("2021-01-01", "h", 9, tz="Europe/Rome"), Clock("h", ORIGIN, "UTC", 1.0), [0], [1]),
    ],
)
def test_the_layers_that_stand_for_a_time(raster, clock, t, expected):
    np.testing.assert_allclose(taken(raster, clock, t), expected)


@pytest.mark.parametrize(("freq", "expected"), [("h", 11.5), ("D", 0)])
def test_bounds_say_what_a_stamp_at_the_end_means(freq, expected, tmp_path):
    step = pd.Timedelta(1, freq)
    dataset = counting(pd.Timestamp(ORIGIN) + step, freq, 48).to_dataset(name="c")
    dataset["time_bnds"] = ("time", "nv"), np.column_stack([dataset.time - step, dataset.time])
    dataset.time.attrs["bounds"] = "time_bnds"
    dataset.time.encoding["units"] = "hours since 2021-01-01"
    dataset.to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    np.testing.assert_allclose(taken(tmp_path / "c.nc", DAYS, [0]), [expected])


def test_a_day_needs_most_of_its_hours():
    with pytest.warns(InputWarning, match="lacks some layers of 2021-01-02"):
        np.testing.assert_allclose(taken(counting(ORIGIN, "h", 44), DAYS, [1]), [33.5])
    with pytest.raises(InputError, match="too few layers for 2021-01-02"):
        taken(counting(ORIGIN, "h", 30), DAYS, [1])
    with pytest.raises(InputError, match="no layer for 2021-01-02"):
        taken(counting(ORIGIN, "4D", 3), DAYS, [1])


def test_windows_and_blocks_agree_with_xarray_and_read_little(monkeypatch):
    rng = np.random.default_rng(0)
    axes = {"time": pd.date_range(ORIGIN, periods=24 * 6, freq="h"), "y": np.arange(60.0)[::-1], "x": np.arange(70.0)}
    raster = xr.DataArray(rng.normal(size=(144, 60, 70)), axes)
    xy, t = rng.uniform(0, 59, (9, 2)), rng.choice([1.0, 2.0, 4.0], 9)
    plain = raster.resample(time="D").mean().interp(x=("place", xy[:, 0]), y=("place", xy[:, 1])).to_numpy()
    monkeypatch.setattr(sampling, "WINDOW", 8)
    monkeypatch.setattr(sampling, "CELLS", 10)
    with opened("c", raster, Frame(clock=DAYS)) as field:
        read, sizes = field.read, []
        object.__setattr__(field, "read", lambda *window: sizes.append(read(*window).size) or read(*window))
        found = values_at(field, Frame(clock=DAYS), xy, t, paired=True)
        assert sum(sizes) < raster.size / 100
        np.testing.assert_allclose(found, plain[t.astype(int), np.arange(9)])
        np.testing.assert_allclose(values_at(field, Frame(clock=DAYS), xy[:2], np.array([5.0, 0.0])), plain[[5, 0], :2])
