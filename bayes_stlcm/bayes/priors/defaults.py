"""Default priors, and the user's replacements. docs/models.md lists them by name."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from scipy.linalg import helmert

from bayes_stlcm.bayes.model.op import Roles, TermSizes
from bayes_stlcm.bayes.model.structure import Scales
from bayes_stlcm.bayes.priors.given import Dims, Given, as_correlation, as_variable, lkj_of
from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.covariance.kernel import Law, Parameter, Setting
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import Slot, parameters, slots
from bayes_stlcm.covariance.structure import range_prior
from bayes_stlcm.errors import InputError

LKJ_ETA = 1.5
# The published models have terms 200 times the size of others, which a Dirichlet prior all but rules out.
TERM_SIGMA = 2.0
SD_SIGMA = 1.25
PAIR = ("measurand", "measurand_2")


class Priors:
    """A visitor of a model's parameters that gives each its prior, inside a ``pymc.Model``.

    Attributes
    ----------
    fixed : dict
        The parameters that are numbers.
    start : dict
        The free variables' values that reproduce ``model``.
    roles : Roles
    """

    def __init__(self, model: LCM, scales: Scales, given: Mapping[str, Given]) -> None:
        self.model, self.scales, self.given = model, scales, dict(given)
        self.fixed: dict[str, Value] = {}
        self.start: dict[str, np.ndarray] = {}
        self.values: dict[str, Value] = {}
        self.offered: list[str] = []
        self.roles = Roles()
        self._contrasts: dict[int, tuple[str, np.ndarray]] = {}  # each basic's variable, and its terms' log weights
        self._typical: dict[int, tuple[float, Value]] = {}  # the geometric mean of k: at the start, and symbolic
        self._slots = slots(model)
        self._shorter = _ordering(model, self._slots, self.given)

    def __call__(self, role: str, name: str, value: Value) -> Value:
        slot = self._slots[name]
        self._j, self._basic = slot.j, self.model.basics[slot.j - 1]
        if slot.declared is not None:
            declared = slot.declared
            result = self.choose(name, value, lambda: self._declared(name, value, slot, declared))
            if name in self.start:
                self._start_inside(name, declared)
        elif role == "k":
            result = self.choose(name, value, lambda: self._k(value), ("term",))
        else:
            result = self.choose(name, value, lambda: self._B(value), ("term", *PAIR)[-value.ndim :])
        self.values[name] = result
        if not is_symbolic(result):
            self.fixed[name] = result
        elif role == "attribute_ranges":  # a structure counts its attributes by this shape
            return pt.specify_shape(result, np.shape(value))
        return result

    def choose(self, name: str, value: Value, default: Callable[[], Value], dims: Dims = None) -> Value:
        """The variable ``name``: the user's prior or value if given, else ``default()``."""
        self.offered.append(name)
        given, context = self.given.get(name), pm.modelcontext(None)
        taken = context.named_vars.get(context.name_for(name))
        if taken is not None and taken is not given:
            raise InputError(
                f"The PyMC model has a variable {name!r} already. Rename it, or make it this parameter "
                f"with priors={{{name!r}: the variable}}."
            )
        if given is None:
            result = default()
        elif isinstance(given, str) and given == "fixed":
            result = value
        elif is_symbolic(given):
            result = as_variable(name, given, np.shape(value), dims)
        elif callable(given):
            result = as_correlation(given(name))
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
        if context.name_for(name) not in context.named_vars:
            return pm.Deterministic(name, result, dims=dims)
        if given is None:
            self.start[name] = np.asarray(value)
        return result

    def require_known_names(self) -> None:
        """Refuse priors for parameters that the model lacks."""
        for name in sorted(self.given.keys() - set(self.offered)):
            raise InputError(f"There is no parameter {name!r} to give a prior. There are: {', '.join(self.offered)}.")

    def _declared(self, name: str, value: Value, slot: Slot, declared: Parameter) -> Value:
        """The default prior that a kernel declares."""
        if name in self._shorter or name in self._shorter.values():
            return self._ordered_range(name, value)
        earlier = {key.rpartition("_")[0]: own for key, own in self.values.items() if self._slots[key].j == slot.j}
        ranges = {"space": self.scales.space, "time": self.scales.time}
        sizes = self.scales.spacing, self.scales.attribute_sd
        prior = declared.default_prior(Setting(value, slot.owner, self._basic, slot.axis, ranges, earlier, *sizes))
        if isinstance(prior, Law):
            dims = "attribute" if name.startswith("attribute_ranges") else None
            return getattr(pm, prior.name)(name, *prior.arguments, dims=dims)
        return as_variable(name, prior, np.shape(value), None) if is_symbolic(declared.prior) else prior

    def _start_inside(self, name: str, declared: Parameter) -> None:
        self.start[name] = np.asarray(declared.inside(self.start[name]))
        if is_symbolic(declared.prior):
            near = self.start[name] * (1 + np.array([-1e-9, 1e-9])).reshape(2, *[1] * self.start[name].ndim)
            if not np.isfinite(pm.logp(declared.prior, near).eval(mode=Mode("py", None))).all():
                del self.start[name]  # the class's prior rules the given value out

    def _ordered_range(self, name: str, value: float) -> Value:
        (median, sigma), shorter = self.scales.time, self._shorter.get(name)
        if shorter is None:
            return pm.LogNormal(name, np.log(median / 2), sigma)
        gap = name.replace("time_range", "time_gap")
        start = max(value / parameters(self.model)[shorter] - 1, 0.1)
        return self.values[shorter] * (1 + self.choose(gap, start, lambda: pm.LogNormal(gap, np.log(4), sigma)))

    def _k(self, value: np.ndarray) -> Value:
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
        free = (value > 0) | np.array([True, *self.scales.repeats]) | (not self._basic.is_nugget)
        contrasts = helmert(free.sum()) @ np.eye(3)[free]
        self.start[f"k_contrasts_{j}"] = contrasts @ np.log(value + 0.003)
        normal = pm.Normal(f"k_contrasts_{j}", 0, TERM_SIGMA, shape=len(contrasts))
        self._contrasts[j] = normal.name, contrasts[:, free].T
        weights = pt.exp((normal[:, None] * contrasts).sum(axis=0)) * free.astype(float)
        self._typical[j] = np.prod(value[free] + 0.003) ** (1 / free.sum()), 1 / weights.sum()
        return weights / weights.sum()

    def _B(self, value: np.ndarray) -> Value:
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
        sd = self.choose(f"sd_{label}", own, lambda: self._sds(f"sd_{label}", typical), "measurand")
        if own.size == 1:
            return sd[:, None] ** 2
        near = 0.98 * start / own / own[:, None]
        np.fill_diagonal(near, 1)
        name = f"correlation_{label}"
        eta = lkj_of(name, self.given.get(name), own.size)
        if eta is not None:  # the same distribution as the default, on every version of PyMC
            if f"eta_{label}" in self.given:
                raise InputError(f"Both {name} and eta_{label} have a prior, and each sets eta. Give one of them.")
            self.given[name] = None
        correlation = self.choose(name, near, lambda: self._lkj(label, near, LKJ_ETA if eta is None else eta), PAIR)
        return sd[:, None] * correlation * sd[None, :]

    def _sds(self, name: str, median: np.ndarray) -> Value:
        sds = pm.LogNormal(name, np.log(median), SD_SIGMA, dims="measurand")
        if self._j in self._contrasts:
            contrasts, log_weights = self._contrasts[self._j]
            self.roles = self.roles._replace(terms=(*self.roles.terms, TermSizes(contrasts, sds.name, log_weights)))
        return sds

    def _lkj(self, label: str, start: np.ndarray, eta: Value) -> Value:
        """The LKJ distribution, by its independent partial correlations (Lewandowski et al. 2009, JMVA)."""
        p = len(start)
        row, column = np.tril_indices(p, -1)
        shape = self.choose(f"eta_{label}", LKJ_ETA, lambda: eta) + (p - 2 - column) / 2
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

    def coefficients(self, start: np.ndarray) -> Value:
        """The trend's coefficients, shape (J, p)."""
        centre = np.zeros_like(start)
        centre[0] = self.scales.centre
        dims = ("regressor", "measurand")

        def default() -> Value:
            # Least squares may lie far outside a prior that shrinks.
            self.start["coefficient_z"] = np.clip((start - centre) / self.scales.regressor, -3, 3)
            standard = pm.Normal("coefficient_z", dims=dims)
            self.roles = self.roles._replace(coefficients=standard.name)
            return centre + self.scales.regressor * standard

        return self.choose("coefficient", start, default, dims)


def _ordering(model: LCM, declared: Mapping[str, Slot], given: Mapping[str, Given]) -> dict[str, str]:
    """For basics that could swap labels, each time range's name and that of the next shorter one."""
    values, shorter = parameters(model), {}
    last: dict[tuple[type, ...], str] = {}
    for j, basic in enumerate(model.basics, 1):
        name = f"time_range_{j}"
        own = declared.get(name, Slot(j)).declared
        if basic.single_scale is None or name in given or own is None or own.prior is not range_prior:
            continue
        kinds = tuple(map(type, basic.single_scale))
        if kinds in last and values[last[kinds]] <= values[name]:
            shorter[name] = last[kinds]
        last[kinds] = name
    return shorter
