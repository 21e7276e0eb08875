"""The error of each approximation in prediction, beside dense algebra, on pieces just large enough to take it."""

import numpy as np
from common import real
from scattered import MODEL, simulated
from scipy.linalg import cho_factor, cho_solve

import bayes_stlcm as st
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.data.targets import Points
from bayes_stlcm.solvers.problem import sites_of


class Exact:
    """Simple cokriging of ``data`` about their means, by the package and by a dense inverse."""

    def __init__(self, data, model):
        self.data, self.model = data, model
        self.level = np.bincount(data.variable, data.values) / np.bincount(data.variable)
        self.fit = st.krige(data, model, mean=self.level)
        covariance = model.between(sites_of(data), sites_of(data))
        self.precision = cho_solve(cho_factor(covariance), np.eye(len(data)))
        self.solved = self.precision @ (data.values - self.level[data.variable])

    def at(self, label, xy, t):
        """The first variable at these places and times."""
        cross = self.model.between(sites_of(self.data), Sites(xy, t, np.zeros(t.size, dtype=int)))
        variance = self.model.sill[0, 0] - np.sum(cross * (self.precision @ cross), axis=0)
        found = self.fit.moments(Points(xy, t))
        report(label, self.level[0] + self.solved @ cross, variance, found.mean[0], found.variance[0])

    def left_out(self, label, unit):
        data = self.data
        groups = data.site if unit == "station" else np.arange(len(data))
        mean, variance = np.empty((2, len(data)))
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            block = np.linalg.inv(self.precision[np.ix_(rows, rows)])
            mean[rows], variance[rows] = data.values[rows] - block @ self.solved[rows], np.diag(block)
        found = self.fit.leave_out(unit)
        report(label, mean, variance, found.mean, found.variance)


def report(label, mean, variance, found_mean, found_variance):
    shift = np.sqrt(np.mean((found_mean - mean) ** 2 / variance))
    excess = np.sqrt(found_variance / variance) - 1
    close = np.mean(np.abs(excess) < 0.05)
    print(f"| {label} | {shift:.3f} | {excess.min():+.1%} to {excess.max():+.1%} | {close:.1%} |", flush=True)


def long_record():
    germany = real("germany")
    exact = Exact(germany.subset(germany.t < germany.t.min() + 120), st.fit(germany, "classical").model)
    data = exact.data
    places = st.grid(data, data.frame.clock.decode(data.t[:1]), shape=(6, 6)).xy
    days = {"inside the record": [4, 20, 50, 115], "on its last days": [118, 119], "ahead": [120, 122, 129]}
    for words, steps in days.items():
        t = data.t.min() + np.repeat(steps, len(places))
        exact.at(f"120 German days: maps {words}", np.tile(places, (len(steps), 1)), t)
    exact.left_out("a station left out", "station")
    exact.left_out("a value left out", "value")


def gaps():
    """The fortnight of AQI-36 with the most gaps, under the classical model of the whole year."""
    whole = real("aqi36")
    fortnight = ((whole.t - whole.t.min()) // 336).astype(int)
    data = whole.subset(fortnight == np.bincount(fortnight)[:-1].argmin())
    series, times = np.nonzero(~data.lattice.observed)
    label = f"{times.size:,} gaps among {len(data):,} values of AQI-36"
    Exact(data, st.fit(whole, "classical").model).at(label, data.xy[data.lattice.site[series]], data.lattice.t[times])


def neighbourhoods():
    data = simulated("scattered", 6300)
    hidden = data.subset(np.arange(6000, 6300))
    Exact(data.subset(np.arange(6000)), MODEL).at("6,000 scattered values", hidden.xy[hidden.site], hidden.t)


if __name__ == "__main__":
    print("| Prediction | Error of the means, rms, in sd | Errors of the sds | Sds within 5 % |")
    print("| --- | --- | --- | --- |")
    long_record()
    gaps()
    neighbourhoods()
