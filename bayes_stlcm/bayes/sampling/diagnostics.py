"""Whether chains have enough draws: R-hat, and the effective sample sizes in the bulk and in the tails."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_stlcm.bayes.compat import arviz

R_HAT = 1.01  # at most (Vehtari et al. 2021, Bayesian Analysis)
ESS = 400  # at least
TAILS = (0.05, 0.95)
WATCHED = 20  # quantities
MARGIN = 1.15  # on the draws that seem to be needed


class Convergence(NamedTuple):
    """The worst figures of all quantities, and the names of the variables that miss a threshold, worst first."""

    r_hat: float
    ess: float
    ess_tail: float
    short: tuple[str, ...]

    @property
    def enough(self) -> bool:
        """Whether all thresholds are met."""
        return self.r_hat <= R_HAT and min(self.ess, self.ess_tail) >= ESS

    @property
    def lacking(self) -> float:
        """About how many times as many draws would meet them."""
        return MARGIN * float(_lack(self.r_hat, self.ess, self.ess_tail))


def _lack(r_hat: np.ndarray | float, ess: np.ndarray | float, ess_tail: np.ndarray | float) -> np.ndarray:
    """Above 1 where a threshold is missed. R-hat − 1 falls as the inverse of the draws."""
    return np.maximum(np.subtract(r_hat, 1) / (R_HAT - 1), ESS / np.maximum(np.minimum(ess, ess_tail), 1e-9))


def _quantities(values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Every entry of every variable, (chains, draws, q); and its variable's name (q,)."""
    columns = {name: value.reshape(*value.shape[:2], -1) for name, value in values.items()}
    names = [name for name, value in columns.items() for _ in range(value.shape[2])]
    return np.concatenate(list(columns.values()), axis=2), np.array(names)


def _distinct(draws: np.ndarray) -> np.ndarray:
    """The indices of the quantities that vary, without those that repeat others, as a symmetric matrix's do."""
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 1e-12 * np.abs(draws).max(axis=(0, 1)))
    moments = np.array([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), draws[0, -1]], dtype=np.float32)
    return varying[np.sort(np.unique(moments[:, varying], axis=1, return_index=True)[1])]


def _figures(draws: np.ndarray) -> np.ndarray:
    """R-hat, the bulk ESS and the tail ESS, (3, q), of ``draws`` (chains, draws, q)."""
    if len(draws) == 1:  # ArviZ wants two chains
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    az = arviz()
    ds = xr.Dataset({"x": (("chain", "draw", "quantity"), draws)})
    with np.errstate(all="ignore"):
        r_hat = az.rhat(ds)["x"].values
        sizes = [az.ess(ds)["x"].values, az.ess(ds, method="tail", prob=TAILS)["x"].values]
    return np.array([np.where(np.isnan(r_hat), np.inf, r_hat), *np.nan_to_num(sizes)])


def _summary(figures: np.ndarray, names: np.ndarray) -> Convergence:
    if not names.size:  # nothing moved
        return Convergence(np.inf, 0.0, 0.0, ())
    r_hat, ess, ess_tail = figures
    lack = _lack(r_hat, ess, ess_tail)
    short = [str(names[i]) for i in np.argsort(-lack, kind="stable") if lack[i] > 1]
    return Convergence(float(r_hat.max()), float(ess.min()), float(ess_tail.min()), tuple(dict.fromkeys(short)))


def convergence_of(values: Mapping[str, np.ndarray]) -> Convergence:
    """That of variables with the shapes (chains, draws, ...)."""
    draws, names = _quantities(values)
    chosen = _distinct(draws)
    return _summary(_figures(draws[..., chosen]) if chosen.size else np.zeros((3, 0)), names[chosen])


class Monitor:
    """Judges growing chains again and again. ``named`` gives the variables at draws of x (chains, draws, d).

    Hundreds of quantities take seconds. So the worst are watched, and all are judged only when those have enough.
    """

    def __init__(self, named: Callable[[np.ndarray], Mapping[str, np.ndarray]]) -> None:
        self._named = named
        self._watched = np.zeros(0, dtype=int)

    def judge(self, x: np.ndarray, thoroughly: bool) -> Convergence:
        """That of all quantities if it is enough, or if asked for ``thoroughly``; else perhaps of the worst alone."""
        draws, names = _quantities(self._named(x))
        if self._watched.size and not thoroughly:
            worst = _summary(_figures(draws[..., self._watched]), names[self._watched])
            if not worst.enough:
                return worst
        chosen = _distinct(draws)
        figures = _figures(draws[..., chosen]) if chosen.size else np.zeros((3, 0))
        self._watched = chosen[np.argsort(-_lack(*figures), kind="stable")[:WATCHED]]
        return _summary(figures, names[chosen])
