"""Default priors, and the user's replacements. docs/models.md lists them by name."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from scipy.linalg import helmert

from bayes_stlcm.bayes.model.levels import SDS, SHARE, Levels
from bayes_stlcm.bayes.model.op import Roles, TermSizes
from bayes_stlcm.bayes.model.structure import Scales
from bayes_stlcm.bayes.priors.correlation import correlation_matrix, lkj_start, partial_correlations
from bayes_stlcm.bayes.priors.given import Dims, Given, as_correlation, as_variable, lkj_of
from bayes_stlcm.covariance.arrays import Value, is_symbolic, math
from bayes_stlcm.covariance.kernel import Law, Parameter, Setting
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import Slot, parameters, slots
from bayes_stlcm.covariance.structure import range_prior
from bayes_stlcm.errors import InputError

LKJ_ETA = 1.5
# The published models have terms 200 times the size of others, which a Dirichlet prior all but rules out.
TERM_SIGMA = 2.0
SD_SIGMA = 1.25
LEVEL_SHARE = 0.5
SMALLEST_TERM = 0.003  # is added to the weights of a start, which may be 0
PAIR = ("measurand", "measurand_2")


class _Weights(NamedTuple):
    """A basic's k under its default prior: k_i ∝ exp(log_weights[i] @ contrasts), for the terms that it has.

    ``typical`` is their geometric mean, and ``typical_start`` its value at the start. ``contrasts`` names their
    variable, unless the user gave its prior.
    """

    contrasts: str | None
    log_weights: np.ndarray
    typical: Value
    typical_start: float


class Priors:
    """A visitor of a model's parameters that gives each its prior, inside a ``pymc.Model``.

    Attributes
    ----------
    values : dict
        Every parameter so far, as a tensor or a number.
    fixed : dict
        Those that are numbers.
    start : dict
        The free variables' values that reproduce ``model``.
    offered : list of str
        The names that may be given a prior.
    roles : Roles
    """

    def __init__(self, model: LCM, scales: Scales, given: Mapping[str, Given], levels: Levels | None = None) -> None:
        self.model = model
        self.levels = levels or Levels()
        self.scales = scales
        self.given = dict(given)
        self.values: dict[str, Value] = {}
        self.fixed: dict[str, Value] = {}
        self.start: dict[str, np.ndarray] = {}
        self.offered: list[str] = []
        self.roles = Roles()
        self.has_free_period = False
        self._slots = slots(model)
        self._shorter = _ordering(model, self._slots, self.given)
        self._by_role: dict[int, dict[str, Value]] = {}  # each basic's parameters so far
        self._weights: dict[int, _Weights] = {}

    def __call__(self, role: str, name: str, value: Value) -> Value:
        slot = self._slots[name]
        declared = slot.declared
        if declared is not None:
            result = self.choose(name, value, lambda: self._declared(role, name, value, declared))
            if name in self.start:
                self._start_inside(name, declared)
        elif role == "k":
            result = self.choose(name, value, lambda: self._k(slot.j, value), ("term",))
        else:
            result = self.choose(name, value, lambda: self._B(slot.j, value), ("term", *PAIR)[-value.ndim :])
        self.values[name] = result
        self._by_role.setdefault(slot.j, {})[role] = result
        if not is_symbolic(result):
            self.fixed[name] = result
        elif role == "period":
            self.has_free_period = True
        elif role == "attribute_ranges":  # a structure counts its attributes by this shape
            return pt.specify_shape(result, np.shape(value))
        return result

    def choose(self, name: str, value: Value, default: Callable[[], Value], dims: Dims = None) -> Value:
        """The variable ``name``: the user's prior or value if given, else ``default()``."""
        self.offered.append(name)
        given = self.given.get(name)
        context = pm.modelcontext(None)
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

    def _declared(self, role: str, name: str, value: Value, declared: Parameter) -> Value:
        """The default prior that a kernel declares."""
        slot = self._slots[name]
        if name in self._shorter or name in self._shorter.values():
            return self._ordered_range(slot.j, name, value)
        scales = self.scales
        setting = Setting(
            value,
            slot.owner,
            self.model.basics[slot.j - 1],
            slot.axis,
            scales.ranges,
            dict(self._by_role[slot.j]),
            scales.spacing,
            scales.attribute_sd,
        )
        prior = declared.default_prior(setting)
        if isinstance(prior, Law):
            dims = "attribute" if role == "attribute_ranges" else None
            return getattr(pm, prior.name)(name, *prior.arguments, dims=dims)
        return as_variable(name, prior, np.shape(value), None) if is_symbolic(declared.prior) else prior

    def _start_inside(self, name: str, declared: Parameter) -> None:
        """Move the start off the edge of the parameter's support; or drop it, if the kernel's prior rules it out."""
        start = np.asarray(declared.inside(self.start[name]))
        self.start[name] = start
        if is_symbolic(declared.prior):
            near = np.array([start * (1 - 1e-9), start * (1 + 1e-9)])
            if not np.isfinite(pm.logp(declared.prior, near).eval(mode=Mode("py", None))).all():
                del self.start[name]

    def _ordered_range(self, j: int, name: str, value: float) -> Value:
        """The shortest of some time ranges; or a further one, as the next shorter times (1 + gap)."""
        median, sigma = self.scales.time
        shorter = self._shorter.get(name)
        if shorter is None:
            return pm.LogNormal(name, np.log(median / 2), sigma)
        gap_name = f"time_gap_{j}"
        start = max(value / parameters(self.model)[shorter] - 1, 0.1)
        gap = self.choose(gap_name, start, lambda: pm.LogNormal(gap_name, np.log(4), sigma))
        return self.values[shorter] * (1 + gap)

    def _k(self, j: int, value: np.ndarray) -> Value:
        """The weights of basic j's terms: their logarithms' contrasts are normal."""
        share_names = [f"K_fraction_{j}", f"balance_{j}"]
        if self.given.keys() & share_names:
            return self._k_by_shares(value, *share_names)
        self.offered += share_names
        # A product stays one; with a matrix per term the weights would only repeat the matrices' scales.
        if not value[1:].any() or self.model.coregionalization[j - 1].ndim == 3:
            return value
        # A term that a nugget lacks stays away if the data could not tell it from k1.
        free = (value > 0) | np.array([True, *self.scales.repeats]) | (not self.model.basics[j - 1].is_nugget)
        basis = helmert(free.sum()) @ np.eye(3)[free]
        name = f"k_contrasts_{j}"

        def default() -> Value:
            return pm.Normal(name, 0, TERM_SIGMA, shape=len(basis))

        contrasts = self.choose(name, basis @ np.log(np.where(value > 0, value, SMALLEST_TERM)), default)
        by_default = name in self.start
        if by_default:
            self.start[name] = basis @ np.log(value + SMALLEST_TERM)
        weights = math.exp((contrasts[:, None] * basis).sum(axis=0)) * free.astype(float)
        typical_start = np.prod(value[free] + SMALLEST_TERM) ** (1 / free.sum())
        variable = contrasts.name if by_default else None
        self._weights[j] = _Weights(variable, basis[:, free].T, 1 / weights.sum(), typical_start)
        return weights / weights.sum()

    def _k_by_shares(self, value: np.ndarray, fraction_name: str, balance_name: str) -> Value:
        """The weights from K over its largest admissible value, and from the sill in space over both sills."""
        space = value[0] + value[1]
        time = value[0] + value[2]
        fraction = self.choose(fraction_name, value[0] / min(space, time), lambda: pm.Beta(fraction_name, 2, 2))
        balance = self.choose(balance_name, space / (space + time), lambda: pm.Beta(balance_name, 2, 2))
        k1 = fraction * pt.minimum(balance, 1 - balance)
        k = pt.stack([k1, balance - k1, 1 - balance - k1]) / (1 - k1)
        return k if is_symbolic(fraction, balance) else k.eval()

    def _B(self, j: int, value: np.ndarray) -> Value:
        if j == len(self.model.basics) and self.levels.sd.any():
            return self._level_matrix()
        # The prior's scale is on a typical term k · B, as the data see them. On B itself it would bend the posterior.
        k = self.model.basics[j - 1].k
        if value.ndim == 3:
            matrices = [self._matrix(f"{j}_k{i + 1}", k[i] * value[i]) / k[i] for i in range(3)]
            return pt.stack(matrices) if is_symbolic(*matrices) else np.stack(matrices)
        weights = self._weights.get(j)
        if weights is None:
            return self._matrix(f"{j}", k[0] * value) / self._by_role[j]["k"][0]
        return self._matrix(f"{j}", weights.typical_start * value, weights) / weights.typical

    def _level_matrix(self) -> Value:
        """Each variable's own variance between stations; if joint, with a multiple of the scales' lasting patterns."""
        levels = self.levels
        present = levels.sd > 0
        medians = levels.sd[present]
        sd = self.choose(SDS, medians, lambda: pm.LogNormal(SDS, np.log(medians), levels.sigma[present]))
        self.start.pop(SDS, None)  # the model holds no start for it
        B = np.diag(present * 1.0) * sd[np.maximum(np.cumsum(present) - 1, 0)] ** 2
        if not levels.joint:
            return B
        share = self.choose(SHARE, LEVEL_SHARE, lambda: pm.LogNormal(SHARE, np.log(LEVEL_SHARE), 1.0))
        self.start.pop(SHARE, None)
        scales = [j for j, basic in enumerate(self.model.basics, 1) if basic.k[1] > 0 and not basic.is_nugget]
        return B + share * sum(self.values[f"k_{j}"][1] * self.values[f"B_{j}"] for j in scales)

    def _matrix(self, label: str, start: np.ndarray, weights: _Weights | None = None) -> Value:
        """A covariance matrix from sds and a correlation matrix."""
        median = self.scales.sd / 4
        start_sds = np.sqrt(np.maximum(np.diag(start), 1e-4 * median**2))

        def default_sds() -> Value:
            sds = pm.LogNormal(f"sd_{label}", np.log(median), SD_SIGMA, dims="measurand")
            if weights is not None and weights.contrasts is not None:
                sizes = TermSizes(weights.contrasts, sds.name, weights.log_weights)
                self.roles = self.roles._replace(terms=(*self.roles.terms, sizes))
            return sds

        sds = self.choose(f"sd_{label}", start_sds, default_sds, "measurand")
        if start_sds.size == 1:
            return sds[:, None] ** 2
        start_correlation = 0.98 * start / start_sds / start_sds[:, None]
        np.fill_diagonal(start_correlation, 1)
        return sds[:, None] * self._correlation(label, start_correlation) * sds[None, :]

    def _correlation(self, label: str, start: np.ndarray) -> Value:
        name = f"correlation_{label}"
        given_eta = lkj_of(name, self.given.get(name), len(start))
        if given_eta is not None:  # it becomes the default, with that eta
            if f"eta_{label}" in self.given:
                raise InputError(f"Both {name} and eta_{label} have a prior, and each sets eta. Give one of them.")
            if f"partial_{label}" in self.given:
                raise InputError(f"Both {name} and partial_{label} have a prior, and either sets both. Give one.")
            self.given[name] = None

        def partial() -> Value:
            eta = self.choose(f"eta_{label}", LKJ_ETA, lambda: LKJ_ETA if given_eta is None else given_eta)
            return partial_correlations(f"partial_{label}", len(start), eta)

        def default() -> Value:
            return correlation_matrix(self.choose(f"partial_{label}", lkj_start(start), partial), len(start))

        return self.choose(name, start, default, PAIR)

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


def _ordering(model: LCM, slots_by_name: Mapping[str, Slot], given: Mapping[str, Given]) -> dict[str, str]:
    """For basics that could swap labels, each time range's name and that of the next shorter one."""
    values = parameters(model)
    shorter = {}
    last_of_kind: dict[tuple[type, ...], str] = {}
    for j, basic in enumerate(model.basics, 1):
        name = f"time_range_{j}"
        declared = slots_by_name.get(name, Slot(j)).declared
        if basic.single_scale is None or name in given or declared is None or declared.prior is not range_prior:
            continue
        kind = tuple(map(type, basic.single_scale))
        if kind in last_of_kind and values[last_of_kind[kind]] <= values[name]:
            shorter[name] = last_of_kind[kind]
        last_of_kind[kind] = name
    return shorter
