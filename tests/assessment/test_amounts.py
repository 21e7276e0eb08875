import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.assessment import amounts
from bayes_stlcm.data.frame import Frame

PEOPLE = np.random.default_rng(0).lognormal(3, 2, (9, 12))


def by_overlap(pixels, x, y, cell):
    """PEOPLE in the polygons ``pixels``, dealt to the cells by the areas that they share."""
    x, y = np.meshgrid(x, y)
    cells = shapely.box(x - cell / 2, y - cell / 2, x + cell / 2, y + cell / 2)[..., None]
    return shapely.area(shapely.intersection(cells, pixels.ravel())) / shapely.area(pixels.ravel()) @ PEOPLE.ravel()


@pytest.mark.parametrize("cell", [0.7, 1.0, 3.3])
@pytest.mark.parametrize("order", [1, -1])
def test_finer_equal_and_coarser_cells(cell, order, monkeypatch):
    monkeypatch.setattr(amounts, "PIXELS", 30)
    source = xr.DataArray(PEOPLE, {"y": np.arange(9.0), "x": np.arange(12.0)})[::order]
    x, y = np.arange(-2, 15, cell), np.arange(-2, 12, cell)
    found = amounts.amounts_on_grid(source, Frame(), x, y, (cell, cell))
    east, north = np.meshgrid(np.arange(12.0), np.arange(9.0))
    pixels = shapely.box(east - 0.5, north - 0.5, east + 0.5, north + 0.5)
    np.testing.assert_allclose(found, by_overlap(pixels, x, y, cell), atol=1e-7)
    assert found.sum() == pytest.approx(PEOPLE.sum(), rel=1e-12)


def test_a_geotiff_in_degrees_keeps_its_total_on_a_turned_grid(tmp_path):
    crs, place = "+proj=aeqd +lon_0=0 +lat_0=50 +units=km", rasterio.Affine(0.1, 0, 12, 0, -0.1, 51)
    with rasterio.open(tmp_path / "p.tif", "w", "GTiff", 12, 9, 1, 4326, place, "float64") as tif:
        tif.write(PEOPLE[None])
    west, north = np.meshgrid(12 + 0.1 * np.arange(12), 51 - 0.1 * np.arange(9))
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    pixels = shapely.transform(shapely.box(west, north - 0.1, west + 0.1, north), lambda p: np.c_[project(*p.T)])
    x, y = np.arange(800, 1000, 15.0), np.arange(40, 230, 15.0)
    found = amounts.amounts_on_grid(tmp_path / "p.tif", Frame(crs=crs), x, y, (15, 15))
    assert found.sum() == pytest.approx(PEOPLE.sum(), rel=1e-5)
    assert np.abs(found - by_overlap(pixels, x, y, 15)).sum() < 0.003 * PEOPLE.sum()


def test_an_array_on_the_maps_own_nodes_is_not_taken_for_degrees():
    x, y = np.arange(12.0), np.arange(9.0)
    frame = Frame("lon", "lat", geographic=True, crs="+proj=aeqd +lon_0=5 +lat_0=5 +units=km")
    found = amounts.amounts_on_grid(xr.DataArray(PEOPLE.T, {"x": x, "y": y}), frame, x, y, (1, 1))
    np.testing.assert_array_equal(found, PEOPLE)


def weighted(unit):
    source = xr.DataArray(PEOPLE, {"y": np.arange(9.0), "x": np.arange(12.0)}, attrs={"units": unit})
    return amounts.amounts_on_grid(source, Frame(), np.arange(3.0), np.arange(3.0), (1, 1))


DENSITIES = (
    "persons km-2, km**-2, km^-2, km⁻², 1/km², 1/km**2, people per hectare, t ha-1, per_square_mile, kg m**-2 s**-1"
)


@pytest.mark.parametrize("unit", DENSITIES.split(", "))
def test_a_density_is_refused(unit):
    with pytest.raises(st.InputError, match="density"):
        weighted(unit)


@pytest.mark.parametrize("unit", ["persons", "people per pixel", "km2", "ha", "t/year", "persons/cell"])
def test_an_amount_is_not(unit):
    np.testing.assert_allclose(weighted(unit), PEOPLE[:3, :3])
