"""The diurnal model M = μ + β(t) · V(s) (De Iaco, Myers, Palma and Posa 2010, Computers & Geosciences)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from bayes_stlcm.classical.cycles import StationCycles, station_cycles, waves
from bayes_stlcm.classical.fitting import fit_classical
from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.covariance.marginals import Nugget
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import HARMONICS, Trend
from bayes_stlcm.errors import InputError, require_memory


@dataclass(frozen=True, eq=False, repr=False)
class DiurnalModel:
    """A cycle of one shape per variable, with an amplitude that varies in space.

    Attributes
    ----------
    data : Data
    cycles : StationCycles
    shape : ndarray, shape (p, 2H)
        β's coefficients on the cosine and sine of each harmonic.
    amplitudes : Data
        V at the stations: the standard deviation of each one's cycle, in the variables' units.
    amplitude_model : LCM
        Their spatial model.
    """

    data: Data
    cycles: StationCycles
    shape: np.ndarray
    amplitudes: Data
    amplitude_model: LCM

    def beta(self, t: ArrayLike) -> np.ndarray:
        """The standardized cycle at model times ``t`` (n,); shape (n, p)."""
        return waves(self.cycles.harmonics, np.atleast_1d(np.asarray(t, dtype=float))) @ self.shape.T

    def amplitude(self, xy: ArrayLike) -> np.ndarray:
        """V by ordinary cokriging at places ``xy`` (n, 2) in the model's plane, or (n, 3) with depth; shape (n, p)."""
        xy = np.atleast_2d(np.asarray(xy, dtype=float))
        axes = self.data.xy.shape[1]
        if xy.ndim != 2 or xy.shape[1] != axes or not np.isfinite(xy).all():
            depth = ", with the depth last" if axes > 2 else ""
            raise InputError(f"Give the places as finite coordinates of shape (n, {axes}){depth}.")
        places, index = np.unique(xy, axis=0, return_inverse=True)
        known, weights, means = self._dual
        out = np.tile(means, (len(places), 1))
        for a in range(means.size):
            for start in range(0, len(places), 1000):
                part = places[start : start + 1000]
                targets = Sites(part, np.zeros(len(part)), np.full(len(part), a))
                out[start : start + 1000, a] += self.amplitude_model.between(targets, known) @ weights
        return out[index.ravel()]

    def predict(self, xy: ArrayLike, t: ArrayLike) -> np.ndarray:
        """M at places ``xy`` (n, 2 or 3) and model times ``t`` (n,), either of which may be single; shape (n, p)."""
        beta, amplitude = self.beta(t), self.amplitude(xy)
        if beta.ndim != 2 or (len(beta) != len(amplitude) and 1 not in (len(beta), len(amplitude))):
            raise InputError(f"There are {len(amplitude)} places and {len(beta)} times. Give one time for each place.")
        return self.mu + beta * amplitude

    @cached_property
    def mu(self) -> np.ndarray:
        """The constant level of each variable, shape (p,)."""
        data = self.data
        return np.bincount(data.variable, data.values - self._cycle_at(data)) / np.bincount(data.variable)

    @property
    def residuals(self) -> Data:
        """The data minus M."""
        whole = self.data.joined()[0]
        return self.data.rescaled(shift=-self._cycle_at(whole) - self.mu[whole.variable])

    def _cycle_at(self, data: Data) -> np.ndarray:
        """β · V at each value, shape (n,)."""
        beta = self.beta(data.t)[np.arange(len(data)), data.variable]
        return beta * self.amplitude(data.xy)[data.site, data.variable]

    @cached_property
    def _dual(self) -> tuple[Sites, np.ndarray, np.ndarray]:
        """The stations, the weights of their covariances, and the generalized least-squares means."""
        V = self.amplitudes
        require_memory(24 * len(V) ** 2, "Cokriging the amplitudes", "Use fewer stations.")
        known, sd = Sites(V.xy[V.site], V.t, V.variable), np.sqrt(np.diag(self.amplitude_model.sill))
        own, drift = sd[V.variable], np.eye(sd.size)[V.variable]
        correlation = self.amplitude_model.between(known, known) / np.outer(own, own)
        system = np.block([[correlation, drift], [drift.T, np.zeros((sd.size, sd.size))]])
        solution = np.linalg.solve(system, np.append(V.values / own, np.zeros(sd.size)))
        return known, solution[: len(V)] / own, solution[len(V) :] * sd

    def __repr__(self) -> str:
        lines = [f"Diurnal model, period {self.cycles.harmonics[0]:g}, by {self.cycles.method}"]
        sites = "stations" if self.data.frame.depth is None else "depths of stations"
        for a, name in enumerate(self.data.variables):
            V = self.amplitudes.values[self.amplitudes.variable == a]
            lines.append(f"  {name}: mu = {self.mu[a]:.4g}; V from {V.min():.4g} to {V.max():.4g} at {V.size} {sites}")
        return "\n".join(lines)


def fit_diurnal(data: Data, period: float, *, harmonics: int = HARMONICS, max_gap: int = 2) -> DiurnalModel:
    """Estimate each station's cycle, fit one β to the standardized cycles, and model their amplitudes in space.

    Parameters
    ----------
    data : Data
    period : float
        In time steps.
    harmonics : int
        The number of harmonics in a cycle.
    max_gap : int
        The longest run of missing values that a moving average bridges.

    Returns
    -------
    DiurnalModel
    """
    cycles = station_cycles(data, period, Trend.of(data, periods=[period], harmonics=harmonics).cycles, max_gap)
    V = np.sqrt((cycles.coefficients**2).sum(axis=2, keepdims=True) / 2)
    if not (seen := np.isfinite(V).any(axis=(1, 2))).all():
        raise InputError(
            f"No station has enough values of {data.variables[seen.argmin()]} at all phases of a period of "
            f"{period:g} steps. Give a shorter period or fewer harmonics."
        )
    shape = np.nanmean(cycles.coefficients / np.maximum(V, 1e-300), axis=1)
    amplitudes = Data.from_arrays(data.xy, [0.0], V, data.variables, data.frame)
    if (np.nanstd(V, axis=(1, 2)) > 1e-9 * np.nanmax(V, axis=(1, 2))).all():
        model = fit_classical(amplitudes, procedure="marginal", scales=1).model
    else:  # without a variogram, a new place takes the mean amplitude
        nugget = ProductSum(Nugget(), Nugget(), k=(1, 0, 0))
        model = LCM(data.variables, [nugget], [np.eye(len(V))], attributes=data.frame.axes[2:])
    return DiurnalModel(data, cycles, shape, amplitudes, model)
