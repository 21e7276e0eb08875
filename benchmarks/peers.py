"""Speed beside gstat, GSTools, PyMC's dense Gaussian process and bare LAPACK, each on the same one core.

Needs R with gstat, spacetime and an optimized BLAS, and the ``benchmarks`` extra. Imports and compiling are not timed
on either side.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import gstools
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import DATA, ROOT, fastest, milan, one_core, peak_gb, real, timed
from gstat_peer import MODEL, german_table, krige_st
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import bayes_stlcm as st
from bayes_stlcm.bayes.search.selection import ModelOptions, build_posterior
from bayes_stlcm.observation.study import Study


def report(work, peer, theirs, ours, agreement):
    print(f"{work}: {peer} {theirs:.4g} s, ours {ours:.4g} s, {theirs / ours:,.2f} × as fast; {agreement}", flush=True)


def variogram():
    with tempfile.TemporaryDirectory() as folder:
        out, script = Path(folder) / "out.csv", ROOT / "tests" / "classical" / "variogram_st.R"
        printed = subprocess.check_output(["Rscript", script, DATA / "germany_pm10_2005.csv.gz", out], text=True)
        theirs = pd.read_csv(out)["gamma"].to_numpy()
    data = real("germany")
    ours = st.sample_variogram(data, time_lags=range(7))["gamma"].values.ravel()
    seconds = fastest(lambda: st.sample_variogram(uncached(data), time_lags=range(7)), 3)
    report(
        "Sample variogram",
        "gstat",
        float(printed),
        seconds,
        f"relative difference {np.nanmax(np.abs(ours / theirs - 1)):.1g}",
    )


def uncached(data):
    """``data`` without what it has cached."""
    return data.subset(np.arange(len(data)))


def leave_station_out():
    table = german_table(DATA)
    data = st.read_data(table, time="day")
    ours, seconds = timed(st.krige(data, MODEL).leave_out)
    theirs, errors, total = [], [], 0.0
    for name in data.stations[5::23]:
        held, own = table["station"] == name, data.site == data.stations.index(name)
        found, taken = krige_st(table[~held], table[held], 50)
        theirs += list(found["mean"] - table["z"][held].to_numpy())
        errors += list((ours.mean - data.values)[own])
        total += taken
    agreement = "RMSE at its 3 stations {:.2f}, ours {:.2f}".format(
        *np.sqrt(np.mean(np.square([theirs, errors]), axis=1))
    )
    report("Leave one station out", "gstat, 50 neighbours,", total * len(data) / len(theirs), seconds, agreement)


def grid():
    table = german_table(DATA).sort_values("day", kind="stable").head(5000)
    data = st.read_data(table, time="day")
    nodes = st.grid(data, [40], shape=(50, 50))
    st.krige(data.subset(np.arange(200)), MODEL).predict(nodes)  # xarray imports Dask on first use
    ours, seconds = timed(st.krige(data, MODEL).predict, nodes)
    theirs, taken = krige_st(table, pd.DataFrame({"x": nodes.xy[:, 0], "y": nodes.xy[:, 1], "day": 40}))
    agreement = differences(ours, theirs["mean"], theirs["variance"])
    report("Grid of 2,500 nodes from 5,000 values", "gstat", taken, seconds, agreement)

    # GSTools has no product–sum model, but a product of Gaussians is its metric Gaussian.
    noise, smooth = (
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Gaussian(4e5), st.Gaussian(4), k=(1, 0, 0)),
    )
    ours, seconds = timed(st.krige(uncached(data), st.LCM(["z"], [noise, smooth], [15, 80])).predict, nodes)
    model = gstools.Gaussian(spatial_dim=2, temporal=True, var=80, nugget=15, len_scale=[4e5, 4e5, 4], rescale=3**0.5)

    places = table[["x", "y", "day"]].to_numpy().T
    system, building = timed(gstools.krige.Ordinary, model, places, table["z"], exact=True, pseudo_inv=False)
    # Its time is linear in the nodes, so every tenth is timed, on the faster of its two compiled back ends.
    taken = []
    for gstools.config.USE_GSTOOLS_CORE in (False, True):
        found, own = timed(system, [*nodes.xy[::10].T, np.full(250, 40.0)], return_var=True)
        taken.append(building + 10 * own)
    report("The same, Gaussian model", "GSTools", min(taken), seconds, differences(ours, *found, step=10))


def differences(maps, mean, variance, step=1):
    """The largest relative differences of the means and of the variances, in words."""
    means = np.abs(maps["mean"].values.ravel()[::step] / mean - 1).max()
    variances = np.abs(maps["sd"].values.ravel()[::step] ** 2 / variance - 1).max()
    return f"relative difference {means:.1g} in the means, {variances:.1g} in the variances"


def dense_process():
    data = st.simulate(st.read_model("puglia_2006"), np.random.default_rng(0).uniform(0, 50, (10, 2)), range(250))
    posterior = build_posterior(Study.of(data), ModelOptions(scales=2))
    density, mode = posterior.density, posterior.locate()
    x = mode.centre
    X = np.column_stack([data.xy[data.site], data.t, data.variable])
    with posterior.pymc_model as source:
        total = []
        for j in (1, 2, 3):
            # Matern12 is exp(−h / ls); a nugget is one of a tiny length.
            lengths = [source[f"{axis}_range_{j}"] / 3 if j > 1 else 1e-3 for axis in ("space", "time")]
            space, time = (exponential(ls, dims) for ls, dims in zip(lengths, ([0, 1], [2]), strict=True))
            k, B = source[f"k_{j}"], pm.gp.cov.Coregion(4, B=source[f"B_{j}"], active_dims=[3])
            total.append(B * (space * time * k[0] + space * k[1] + time * k[2]))
        process = pm.gp.Marginal(cov_func=total[0] + total[1] + total[2])
        residuals = data.values - density.values(x)["coefficient"][0, data.variable]
        observed = process.marginal_likelihood("dense", X, residuals, sigma=1e-6, jitter=0)
        logp = source.logp([observed, *source.free_RVs])
        function = source.compile_fn([logp, *pt.grad(logp, source.value_vars)], inputs=source.value_vars)
        point, used = source.initial_point(), 0
        for var in source.value_vars:
            point[var.name] = x[used : used + point[var.name].size].reshape(point[var.name].shape)
            used += point[var.name].size
    value = function(point)[0]
    theirs, ours = fastest(lambda: function(point), 1), fastest(lambda: density(x), 200)
    report(
        "Log density and gradient, 5,000 values",
        "pm.gp.Marginal",
        theirs,
        ours,
        f"log densities {value:.1f} and {density(x)[0]:.1f}",
    )


def exponential(length, dims):
    """PyMC's exponential covariance, with exact zero distances so that nuggets work."""

    class Exponential(pm.gp.cov.Matern12):
        def euclidean_dist(self, X, Xs):
            return np.sqrt(((X[:, None] - X[None]) ** 2).sum(axis=-1)) / self.ls

    return Exponential(4, ls=length, active_dims=dims)


def bare_lapack():
    train, _ = milan()
    complete = st.simulate(st.read_model("milan_1999"), train.xy, range(672))
    complete = complete.subset((complete.variable == 1) | (complete.site < 31))
    root = np.random.default_rng(0).standard_normal((85, 200))
    A = np.asfortranarray(root @ root.T)
    for label, data in (("complete", complete), ("with gaps", train)):
        posterior = build_posterior(Study.of(data, periods=[24], harmonics=2), ModelOptions(scales=2))
        density, mode = posterior.density, posterior.locate()

        def calls(bands=density.evidence.solver.engine.bands.basis.slices):
            for _ in bands:
                P = lapack.dpotri(lapack.dpotrf(A, lower=1, clean=0)[0], lower=1, overwrite_c=1)[0]
                blas.dgemm(1.0, blas.dgemm(1.0, P, A), P)

        # In turns, so that a change in the machine's load falls on both.
        ours, bare = np.median([(timed(density, mode.centre)[1], timed(calls)[1]) for _ in range(500)], axis=0)
        print(
            f"Log density and gradient, 85 series, {label}: {ours * 1e3:.2f} ms, {ours / bare:.2f} × its LAPACK calls"
        )


if __name__ == "__main__":
    one_core()
    with threadpool_limits(1):
        for step in (variogram, leave_station_out, grid, bare_lapack, dense_process):
            if len(sys.argv) < 2 or step.__name__ in sys.argv:
                step()
    print(f"peak memory of this process, the Python peers included: {peak_gb():.1f} GB")
