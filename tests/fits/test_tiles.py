import threading
import time

import numpy as np
import plain
import pytest
import xarray as xr

import bayes_stlcm as st

distributed = pytest.importorskip("distributed")
FIT = st.krige(plain.network(5, 12), plain.MODEL, mean=[5, -20])
GRID = st.grid(FIT.data, [4, 13], shape=(7, 6))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_tiles_make_the_whole_map(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(st.InputError, match="no Zarr store"):
        st.predict_to_zarr(FIT, GRID, tmp_path / "notes")
    for _ in range(2):  # the second replaces the first
        tiled = st.predict_to_zarr(FIT, GRID, tmp_path / "map.zarr", tile=4)
    xr.testing.assert_allclose(tiled.load(), FIT.predict(GRID))
    assert {path.name for path in tmp_path.iterdir()} == {"notes", "map.zarr"}


@pytest.mark.parametrize("data", [FIT.data, plain.scattered(30)])
def test_draws_are_joint_across_tiles(data, tmp_path):
    grid = st.grid(data, [13], shape=(2, 1), bounds=(20, 20, 21, 20))
    fit = st.krige(data, plain.MODEL, mean=[5, -20])
    draws = st.predict_to_zarr(fit, grid, tmp_path / "map.zarr", tile=1, draws=200)["draws"].values.reshape(200, 4)
    covariance = plain.cokrige(plain.triple(data), data.values, plain.both_variables(grid.xy, [13.0, 13.0]), [5, -20])[
        1
    ]
    exact = covariance[2, 3] / np.sqrt(covariance[2, 2] * covariance[3, 3])
    assert exact > 0.5
    assert np.corrcoef(draws.T)[2, 3] == pytest.approx(exact, abs=0.12)


def test_folds_on_a_cluster_equal_those_run_here(client):
    here, there = (st.cross_validate(FIT, folds=3, client=c) for c in (None, client))
    np.testing.assert_allclose(there["mean"], here["mean"], rtol=1e-12)


def test_a_lost_worker_changes_nothing(client, tmp_path):
    victim, lost = next(iter(client.nthreads())), []

    def lose_a_busy_worker():
        deadline = time.monotonic() + 60
        while not client.processing().get(victim) or not list(tmp_path.iterdir()):
            if time.monotonic() > deadline:
                return
            time.sleep(0.01)
        lost.append(client.scheduler_info()["workers"][victim])
        client.cluster.sync(next(w for w in client.cluster.workers.values() if w.worker_address == victim).kill)

    thread = threading.Thread(target=lose_a_busy_worker)
    thread.start()
    options = {"tile": 2, "draws": 6, "seed": 4}
    there = st.predict_to_zarr(FIT, GRID, tmp_path / "there.zarr", client=client, **options).load()
    thread.join()
    assert lost
    xr.testing.assert_allclose(
        there, st.predict_to_zarr(FIT, GRID, tmp_path / "here.zarr", **options).load(), rtol=1e-6
    )
