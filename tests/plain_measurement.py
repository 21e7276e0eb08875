"""A small network measured in many ways, and its predictions by dense algebra, quadrature and brute simulation.

Only the formulas are shared with the package. The field is plain.WEATHER's, with the mean MEAN.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

MEAN, TIMES = 1.0, 12
STATIONS = np.array([[5.0, 8], [20, 30], [33, 12], [12, 44], [45, 40]])
GRID = np.linspace(-7, 7, 1401)  # in sds, for quadrature
GRID_WEIGHTS = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def covariance(first, second):
    """Between two arrays (n, 3) of x, y and t."""
    h = np.linalg.norm(first[:, None, :2] - second[:, :2], axis=2)
    u = np.abs(first[:, None, 2] - second[:, 2])
    return 0.05 * (h + u == 0) + 0.95 * np.exp(-h / 30 - 3 * u / 8)


@dataclass
class Plain:
    """n results ``y`` at ``points`` (n, 3), and how they were measured. The defaults are a plain Gaussian value's."""

    points: np.ndarray
    y: np.ndarray
    side: np.ndarray
    column: np.ndarray
    forward: callable = lambda y: y
    log_slope: callable = lambda y: 0 * y
    measure: callable = lambda z, column, rng: z
    chance: callable = None  # of a result given z, where it is no Gaussian value
    lower: float = -np.inf
    stated: bool = False  # whether ``column`` holds known errors
    suspect: callable = lambda points: np.zeros(len(points), dtype=bool)
    noise: callable = lambda points: np.zeros(len(points))
    span: int = 1  # of the instants that a result is the mean of
    scale: callable = lambda points: (np.ones(len(points)), np.zeros(len(points)))
    tail: tuple = ((1.0,), (0.0,))  # chances, and added variances
    given: dict = field(default_factory=dict)  # pseudo-values and their noise, by row

    def instants(self):
        return [self.points + [0, 0, step] for step in range(self.span)]

    def among_results(self):
        K = np.mean([covariance(a, b) for a in self.instants() for b in self.instants()], axis=0)
        return K + np.diag(self.noise(self.points) + (self.column**2 if self.stated else 0))

    def intervals(self):
        return np.where(self.y <= self.lower, -1, self.side)

    def _result_chance(self, i, z):
        if self.chance:
            return self.chance(self.y[i], z, self.column[i])
        return stats.norm.cdf(self.intervals()[i] * (z - self.forward(self.y[i])) / (z[1] - z[0]) * 3)

    def pseudo_values(self):
        """Gaussian values and their noise, by sequential expectation propagation on a grid."""
        K, inexact = self.among_results(), (self.intervals() != 0) | bool(self.chance)
        values, noise = np.where(inexact, MEAN, self.forward(self.y)), np.where(inexact, 10.0, 0)
        for row, (value, variance) in self.given.items():
            values[row], noise[row] = value, variance
        values[self.suspect(self.points)], noise[self.suspect(self.points)] = MEAN, 1e8
        for i in np.tile(np.flatnonzero(inexact), 6):
            mean, variance = (x[i] for x in cavities(K, values, noise))
            z = mean + np.sqrt(variance) * GRID
            weights = GRID_WEIGHTS * self._result_chance(i, z)
            centre = np.average(z, weights=weights)
            narrowing = max(1 - np.average((z - centre) ** 2, weights=weights) / variance, 1e-6)
            values[i], noise[i] = mean + (centre - mean) / narrowing, variance * (1 / narrowing - 1)
        return values, noise

    def field_at(self, targets):
        """The mean and the covariance of the field, given the results."""
        values, noise = self.pseudo_values()
        cross = np.mean([covariance(instant, targets) for instant in self.instants()], axis=0)
        weights = np.linalg.solve(self.among_results() + np.diag(noise), cross)
        return MEAN + weights.T @ (values - MEAN), covariance(targets, targets) - cross.T @ weights

    def _measured(self, points, mean, C, column, count):
        rng = np.random.default_rng(0)
        error = rng.multivariate_normal(0 * mean, C + np.diag(self.noise(points)), count, method="eigh")
        factor, doubt = self.scale(points)
        lasting = np.exp(-np.abs(points[:, None, 2] - points[:, 2]) / 2)  # the spells' memory is 2
        deviates = rng.multivariate_normal(0 * mean, lasting, count, method="eigh")
        wild = np.sqrt(rng.choice(self.tail[1], error.shape, p=self.tail[0])) * rng.standard_normal(error.shape)
        return mean + factor * (np.exp(doubt * deviates - doubt**2) * error + wild), column, rng

    def predicted(self, targets, column, count=40_000):
        """Joint draws (count, n) of new measurements. One that was made comes back as it is, or below its limit."""
        draws = self.measure(*self._measured(targets, *self.field_at(targets), column, count))
        same = (targets[:, None] == self.points).all(axis=2) & (self.side == 0) & ~self.suspect(self.points)
        if self.span == 1 and not self.stated:
            draws[:, same.any(axis=1)] = self.y[same.argmax(axis=1)[same.any(axis=1)]]
            for target, result in np.argwhere((targets[:, None] == self.points).all(axis=2) & (self.side < 0)):
                draws[:, target] = np.minimum(draws[:, target], self.y[result])
        return draws

    def replicates(self, count=4000):
        """Draws (count, n) of the results anew, before any detection limit."""
        C = self.among_results() - np.diag(self.noise(self.points))
        return self.measure(*self._measured(self.points, np.full(len(C), MEAN), C, self.column, count))

    def log_probabilities(self):
        """Of each result given the others."""
        mean, variance = cavities(self.among_results(), *self.pseudo_values())
        if self.chance:
            z = mean + np.sqrt(variance) * GRID[:, None]
            return np.log(GRID_WEIGHTS @ self.chance(self.y, z, self.column))
        chances, added = np.array(self.tail)
        each = stats.norm(mean, np.sqrt(variance + added[:, None]))
        z = self.forward(self.y)
        logs = np.where(self.intervals() < 0, each.logcdf(z), each.logpdf(z) + self.log_slope(self.y))
        return special.logsumexp(logs, axis=0, b=chances[:, None])


def cavities(K, values, noise):
    """Each value's mean and variance given the others, without its own noise."""
    Q = np.linalg.inv(K + np.diag(noise))
    return values - Q @ (values - MEAN) / np.diag(Q), np.maximum(1 / np.diag(Q) - noise, 1e-6)


def mean_variance(points, noise, region):
    """The ordinary kriging variance from results at ``points`` with this ``noise``, averaged over places and times."""
    targets = np.array([[*place, t] for place in region for t in range(TIMES)])
    ones = np.ones((len(points), 1))
    system = np.block([[covariance(points, points) + np.diag(noise), ones], [ones.T, np.zeros((1, 1))]])
    right = np.vstack([covariance(points, targets), np.ones(len(targets))])
    return np.mean(1 - np.sum(right * np.linalg.solve(system, right), axis=0))
