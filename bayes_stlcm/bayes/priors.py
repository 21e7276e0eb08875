"""Default priors, and the user's replacements. docs/models.md lists them by name."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from scipy.linalg import helmert

from bayes_stlcm.bayes.structure import Scales
from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Bessel, Cosine, Nugget, Ranged
from bayes_stlcm.covariance.mixing import GridMixing
from bayes_stlcm.errors import InputError

LKJ_ETA = 1.5
# The published models have terms 200 times the size of others, which a Dirichlet prior all but rules out.
TERM_SIGMA, CONTRASTS = 2.0, helmert(3)
PAIR = ("measurand", "measurand_2")


class Priors:
    """A visitor of a model's parameters that gives each its prior, inside a ``pymc.Model``.

    Attributes
    ----------
    fixed : dict
        The parameters that are numbers.
    start : dict
        The free variables' values that reproduce ``model``.
    """

    def __init__(self, model: LCM, scales: Scales, given: Mapping[str, Any]) -> None:
        self.model, self.scales, self.given = model, scales, dict(given)
        self.fixed: dict[str, Value] = {}
        self.start: dict[str, np.ndarray] = {}
        self.values: dict[str, Value] = {}
        self.offered: list[str] = []
        self._typical: dict[int, tuple[float, Value]] = {}  # the geometric mean of k: at the start, and symbolic
        self._shorter = _ordering(model, self.given)

    def __call__(self, role: str, name: str, value: Value) -> Value:
        self._j = int(name.rsplit("_", 1)[1].rstrip("abcdefghijklmnopqrstuvwxyz"))
        default = getattr(self, f"_{role}", lambda name, value: value)
        dims = {"k": ("term",), "B": ("term", *PAIR)[-np.ndim(value) :]}.get(role)
        self.values[name] = result = self.choose(name, value, lambda: default(name, value), dims)
        if not is_symbolic(result):
            self.fixed[name] = result
        return result

    def choose(self, name: str, value: Value, default: Callable[[], Value], dims: Any = None) -> Value:
        """The variable ``name``: the user's prior or value if given, else ``default()``."""
        self.offered.append(name)
        given = self.given.get(name)
        if given is None:
            result = default()
        elif isinstance(given, str) and given == "fixed":
            result = value
        elif is_symbolic(given):
            return self._from_distribution(name, given, np.shape(value), dims)
        elif callable(given):
            result = given(name)
        else:
            try:
                result = np.broadcast_to(np.asarray(given, dtype=float), np.shape(value)).copy()[()]
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The prior of {name} is {given!r}. Give a value of shape {np.shape(value)}, "
                    'a PyMC distribution made with .dist(), a function of the name, or "fixed".'
                ) from error
        if not is_symbolic(result):
            return result
        if name not in pm.modelcontext(None).named_vars:
            return pm.Deterministic(name, result, dims=dims)
        if given is None:
            self.start[name] = np.asarray(value)
        return result

    @staticmethod
    def _from_distribution(name: str, dist: Value, shape: tuple[int, ...], dims: Any) -> Value:
        if dist.ndim > len(shape):
            raise InputError(f"The prior of {name} has {dist.ndim} dimensions. Give one of shape {shape}.")
        # Resizing makes a new variable, so that one distribution can serve several parameters.
        own = change_dist_size(dist, shape[: len(shape) - dist.ndim], expand=True)
        return pm.modelcontext(None).register_rv(own, name, dims=dims)

    def require_known_names(self) -> None:
        """Refuse priors for parameters that the model lacks."""
        for name in sorted(self.given.keys() - set(self.offered)):
            raise InputError(f"There is no parameter {name!r} to give a prior. There are: {', '.join(self.offered)}.")

    @property
    def _basic(self) -> Any:
        return self.model.basics[self._j - 1]

    def _k(self, name: str, value: np.ndarray) -> Value:
        j = self._j
        if {f"K_fraction_{j}", f"balance_{j}"} & self.given.keys():
            space, time = value[0] + value[1], value[0] + value[2]
            shares = {f"K_fraction_{j}": value[0] / min(space, time), f"balance_{j}": space / (space + time)}
            fraction, balance = (self.choose(n, v, lambda n=n: pm.Beta(n, 2, 2)) for n, v in shares.items())  # type: ignore[misc]
            k1 = fraction * pt.minimum(balance, 1 - balance)
            k = pt.stack([k1, balance - k1, 1 - balance - k1]) / (1 - k1)
            return k if is_symbolic(fraction, balance) else k.eval()
        self.offered += [f"K_fraction_{j}", f"balance_{j}"]
        # A product stays one; with a matrix per term the weights would only repeat the matrices' scales.
        if not value[1:].any() or self.model.coregionalization[j - 1].ndim == 3:
            return value
        # A term that a nugget lacks stays away if the data could not tell it from k1.
        nugget = isinstance(self._basic, ProductSum) and all(
            isinstance(s, Nugget) for s in self._basic.space.structures + self._basic.time.structures
        )
        free = (value > 0) | np.array([True, *self.scales.repeats]) | (not nugget)
        contrasts = helmert(free.sum()) @ np.eye(3)[free]
        self.start[f"k_contrasts_{j}"] = contrasts @ np.log(value + 0.003)
        normal = pm.Normal(f"k_contrasts_{j}", 0, TERM_SIGMA, shape=len(contrasts))
        weights = pt.exp((normal[:, None] * contrasts).sum(axis=0)) * free.astype(float)
        self._typical[j] = np.prod(value[free] + 0.003) ** (1 / free.sum()), 1 / weights.sum()
        return weights / weights.sum()

    def _shares(self, name: str, value: np.ndarray) -> Value:
        return pm.Dirichlet(name, np.ones(value.size))

    _phi = _shares

    def _B(self, name: str, value: np.ndarray) -> Value:
        # The prior's scale is on a typical term k · B, as the data see them. On B itself it would bend the posterior.
        j = self._j
        if value.ndim == 2:
            start, typical = self._typical.get(j) or (self._basic.k[0], self.values[f"k_{j}"][0])
            return self._matrix(f"{j}", start * value) / typical
        matrices = [
            self._matrix(f"{j}_k{i + 1}", k * B) / k for i, (k, B) in enumerate(zip(self._basic.k, value, strict=True))
        ]
        return pt.stack(matrices) if is_symbolic(*matrices) else np.stack(matrices)

    def _matrix(self, label: str, start: np.ndarray) -> Value:
        """A covariance matrix from sds and an LKJ correlation matrix."""
        typical = self.scales.sd / 4
        own = np.sqrt(np.maximum(np.diag(start), 1e-4 * typical**2))
        sd = self.choose(
            f"sd_{label}",
            own,
            lambda: pm.LogNormal(f"sd_{label}", np.log(typical), 1.25, dims="measurand"),
            "measurand",
        )
        if own.size == 1:
            return sd[:, None] ** 2
        near = 0.98 * start / own / own[:, None]
        np.fill_diagonal(near, 1)
        correlation = self.choose(f"correlation_{label}", near, lambda: self._lkj(label, near), PAIR)
        return sd[:, None] * correlation * sd[None, :]

    def _lkj(self, label: str, start: np.ndarray) -> Value:
        """The LKJ distribution, by its independent partial correlations (Lewandowski et al. 2009, JMVA)."""
        p = len(start)
        row, column = np.tril_indices(p, -1)
        shape = self.choose(f"eta_{label}", LKJ_ETA, lambda: LKJ_ETA) + (p - 2 - column) / 2
        partial = 2 * pm.Beta(f"partial_{label}", shape, shape) - 1
        factor = np.linalg.cholesky(start)
        left = np.sqrt(1 - np.cumsum(factor**2, axis=1)[row, column] + factor[row, column] ** 2)
        self.start[f"partial_{label}"] = (factor[row, column] / left + 1) / 2
        if p == 2:
            return np.eye(2) + (1 - np.eye(2)) * partial[0]
        place = np.zeros((p, p), dtype=int)
        place[row, column] = np.arange(row.size)
        below = partial[place] * np.tri(p, k=-1)
        factor = (below + np.eye(p)) * pt.exp(0.5 * pt.log1p(-(below**2)) @ np.tri(p, k=-1).T)
        return factor @ factor.T

    def _space_range(self, name: str, value: float) -> Value:
        holes = isinstance(self._basic, ProductSum) and any(
            isinstance(s, Bessel | Cosine) and s.range == value for s in self._basic.space.structures
        )
        # A hole effect's likelihood has many peaks, so its prior stays near the given range.
        median, sigma = (value, 0.5) if holes else self.scales.space
        return pm.LogNormal(name, np.log(median), sigma)

    def _time_range(self, name: str, value: float) -> Value:
        (median, sigma), shorter = self.scales.time, self._shorter.get(name)
        if shorter is None:
            return pm.LogNormal(name, np.log(median / (2 if name in self._shorter.values() else 1)), sigma)
        gap = name.replace("time_range", "time_gap")
        start = max(value / _ranged(self.model.basics[int(shorter.split("_")[-1]) - 1], "time").range - 1, 0.1)
        return self.values[shorter] * (1 + self.choose(gap, start, lambda: pm.LogNormal(gap, np.log(4), sigma)))

    def _ratio(self, name: str, value: float) -> Value:
        return pm.Beta(name, 3, 1.5)

    def _angle(self, name: str, value: float) -> Value:
        return pm.Uniform(name, value - 90, value + 90)

    def _interaction(self, name: str, value: float) -> Value:
        return pm.Beta(name, 1, 1)

    def _n(self, name: str, value: float) -> Value:
        return pm.Gamma(name, 1.5, 0.5)

    def _beta(self, name: str, value: float) -> Value:
        # The scale of a trades off against b, c and omega, so the mean of a (or a²) stays as given.
        if self._basic.example == 5:
            return pm.LogNormal(name, np.log(value), 1)
        return value * (self.values[f"n_{self._j}"] + 1) / (self._basic.phi.n + 1)

    def _scale(self, name: str, prior: tuple[float, float], exponent: float) -> Value:
        a, weights = self._basic.phi.rule(80)
        typical = np.exp(weights @ np.log(a)) ** self._basic.family.exponent
        return pm.LogNormal(name, np.log(typical * prior[0] ** exponent / 3), prior[1] * exponent)

    def _b(self, name: str, value: float) -> Value:
        return self._scale(name, self.scales.space, self._basic.alpha)

    def _c(self, name: str, value: float) -> Value:
        # Free weights can slide along their grid, so there c is what fixes the scale.
        free_grid = isinstance(self._basic.phi, GridMixing) and is_symbolic(self.values.get(f"phi_{self._j}"))
        return value if free_grid else self._scale(name, self.scales.time, self._basic.delta)

    def _omega(self, name: str, value: float) -> Value:
        return pm.LogNormal(name, np.log(value), 0.5)

    def coefficients(self, start: np.ndarray) -> Value:
        """The trend's coefficients, shape (J, p)."""
        centre = np.zeros_like(start)
        centre[0] = self.scales.centre
        dims = ("regressor", "measurand")

        def default() -> Value:
            self.start["coefficient_z"] = (start - centre) / self.scales.regressor
            return centre + self.scales.regressor * pm.Normal("coefficient_z", dims=dims)

        return self.choose("coefficient", start, default, dims)


def _ranged(basic: Basic, axis: str) -> Any:
    """The one decaying structure of a product–sum marginal, if that is all it has."""
    structures: Any = getattr(basic, axis).structures if isinstance(basic, ProductSum) else ()
    single = len(structures) == 1 and isinstance(structures[0], Ranged) and not isinstance(structures[0], Cosine)
    return structures[0] if single else None


def _ordering(model: LCM, given: Mapping[str, Any]) -> dict[str, str]:
    """For basics that could swap labels, each time range's name and that of the next shorter one."""
    last: dict[tuple[type, type], tuple[str, float]] = {}
    shorter = {}
    for j, basic in enumerate(model.basics, 1):
        space, time, name = _ranged(basic, "space"), _ranged(basic, "time"), f"time_range_{j}"
        if space is None or time is None or name in given:
            continue
        kinds = type(space), type(time)
        if kinds in last and last[kinds][1] <= time.range:
            shorter[name] = last[kinds][0]
        last[kinds] = name, time.range
    return shorter
