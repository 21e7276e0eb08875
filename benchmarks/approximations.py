"""The error of each approximation in prediction, against all the data, on pieces small enough to solve exactly."""

from unittest.mock import patch

import numpy as np
from common import real
from scattered import MODEL, simulated

import bayes_stlcm as st
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.data.targets import Points
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.predictive import Moments
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.lattice import solver as on_lattice
from bayes_stlcm.solvers.local import patches
from bayes_stlcm.solvers.local import solver as anywhere
from bayes_stlcm.solvers.problem import Targets, sites_of


def report(label, exact, found):
    sd = np.sqrt(exact.variance)
    shift, ratio = np.sqrt(np.mean(((found.mean - exact.mean) / sd) ** 2)), np.sqrt(found.variance) / sd - 1
    print(
        f"{label}: means off by {shift:.3f} sd (rms); sds by {ratio.mean():+.2%} on average, "
        f"from {ratio.min():+.2%} to {ratio.max():+.2%}"
    )


def windows():
    germany = real("germany")
    data = germany.subset(germany.t < 80)
    fit = st.krige(data, st.fit(germany, "classical").model)
    places = st.grid(data, data.frame.clock.decode([0]), shape=(6, 6)).xy
    points = Points(np.tile(places, (3, 1)), np.repeat([20.0, 50.0, 81.0], 36))
    tasks = {
        "maps": lambda: fit.moments(points),
        "station out": fit.leave_out,
        "value out": lambda: fit.leave_out("value"),
    }
    for label, task in tasks.items():
        exact = task()
        for level in patches.LEVELS[:4]:
            always = patch.multiple(on_lattice, LARGEST=0, WIDE=0, QUICK_BUDGET=np.inf)
            with always, patch.object(patches, "LEVELS", [level]):
                report(f"80 German days, {label}, windows {level}", exact, task())
        with patch.multiple(on_lattice, LARGEST=0, QUICK_BUDGET=0, BUDGET=0):
            report(f"80 German days, {label}, bands", exact, task())


def neighbourhoods():
    data = simulated("scattered", 5300)
    fit, points = st.krige(data.subset(np.arange(5000)), MODEL), Points.of(data.subset(np.arange(5000, 5300)))
    with patch.object(anywhere, "LARGEST", 0):
        local = fit.moments(points)
    report("5,000 scattered values, local neighbourhoods", fit.moments(points), local)


def gaps():
    """The ten days of AQI-36 with the most gaps, under the classical model of the whole year."""
    whole = real("aqi36")
    model, days = st.fit(whole, "classical").model, np.bincount((whole.t // 240).astype(int))[:-1]
    data = whole.subset(whole.t // 240 == days.argmin())
    lattice, residuals = data.lattice, data.values - data.values.mean()
    series, times = np.nonzero(~lattice.observed)
    known, wanted = sites_of(data), Sites(data.xy[lattice.site[series]], lattice.t[times], 0 * times)
    cross = model.between(known, wanted)
    weights = np.linalg.solve(model.between(known, known), cross)
    exact = Moments(weights.T @ residuals, model.sill[0, 0] - (weights * cross).sum(axis=0), 0, "")
    with patch.multiple(on_lattice, LARGEST=0, NARROW=np.inf):
        targets = Targets(wanted.xy, wanted.t, np.ones((times.size, 1)))
        found = choose_solver(Study.of(data), model).fill(model, Observed.exactly(residuals), targets, None)[1:]
    report(f"{times.size:,} gaps among {len(data):,} values of AQI-36", exact, Moments(*found[:2], 0, ""))
    off, apart = (
        np.abs(np.sqrt(found[1] / exact.variance) - 1),
        [np.abs(np.flatnonzero(lattice.observed[s]) - t).min() for s, t in zip(series, times, strict=True)],
    )
    for label, own in (("all", off), ("over 12 hours from their series' nearest value", off[np.array(apart) > 12])):
        print(
            f"  {own.size:,} sds, {label}: off by {np.sqrt(np.mean(own**2)):.1%} rms; "
            f"{np.mean(own < 0.05):.1%} within 5 %"
        )


if __name__ == "__main__":
    windows()
    neighbourhoods()
    gaps()
