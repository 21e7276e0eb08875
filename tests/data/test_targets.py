from dataclasses import replace

import numpy as np
import pytest

from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.gridded.grids import grid

DATA = Data.from_arrays([[0, 0], [100, 40]], [0, 1], np.arange(4).reshape(1, 2, 2), ["a"])


def test_the_default_grid_has_square_cells_and_covers_the_stations():
    nodes = grid(DATA, [0])
    assert (nodes.x.size, nodes.x[0], nodes.y[0]) == (80, -5, -5)
    assert nodes.y[-1] >= 45
    assert nodes.y[1] - nodes.y[0] == pytest.approx(nodes.x[1] - nodes.x[0])


def test_bounds_resolution_and_node_order():
    nodes = grid(DATA, 1, bounds=(0, 0, 20, 10), resolution=10)
    assert nodes.xy.tolist() == [[0, 0], [10, 0], [20, 0], [0, 10], [10, 10], [20, 10]]


def test_covariates_take_the_data_s_names_and_coordinates_need_no_raster():
    data = replace(DATA, covariates={"y": np.zeros(4), "height": np.zeros(4)})
    nodes = grid(data, [0], shape=(3, 2), bounds=(0, 0, 20, 10), covariates={"HEIGHT": 4})
    assert nodes.covariates["y"].tolist() == [[[0, 0, 0], [10, 10, 10]]]
    assert nodes.covariates["height"].tolist() == [[[4, 4, 4], [4, 4, 4]]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": []}, "at least one time"),
        ({"times": [1, 1]}, "each time once"),
        ({"resolution": 0}, "positive"),
        ({"resolution": 1e-4}, "outside the limits"),
        ({"shape": (0, 3)}, "outside the limits"),
        ({"shape": (3, 3), "resolution": 1}, "not both"),
        ({"bounds": (5, 0, 1, 1)}, "no box"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        grid(DATA, **{"times": [0], **options})
