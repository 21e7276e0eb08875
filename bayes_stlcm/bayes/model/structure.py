"""The default structure of a model, and the scales of its priors, from the data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_stlcm.adaptation.shrinkage import prior_sds
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.gneiting import Gneiting
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.layered import Layered
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import CONSTANT, Cosine, Exponential, Marginal, Nugget
from bayes_stlcm.covariance.mixing import GammaMixing, GridMixing
from bayes_stlcm.covariance.smoothed import Smoothed
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study

BASICS = ("product-sum", "integrated", "integrated-free", "gneiting")
THIRDS = (1 / 3, 1 / 3, 1 / 3)
CONSTANT_SPREAD = (
    0.4  # stands for the sd of a regressor that does not vary, whose coefficient then has 5 sds of the data
)


@dataclass(frozen=True)
class Scales:
    """What the default priors know of the data.

    Attributes
    ----------
    space, time : (float, float)
        The median of a range, and the sd of its logarithm.
    centre, sd : ndarray, shape (p,)
        Each variable's mean, and its sd about the trend.
    regressor : ndarray, shape (J, p)
        The sd of each coefficient of the trend.
    repeats : (bool, bool)
        Whether some place has several times, and some time several places. If not, the nugget's k2, or its k3,
        cannot be told from its k1.
    spacing : float
        The median distance from a station to the next.
    attribute_sd : ndarray, shape (k,)
        The sd over the stations of each attribute that is a coordinate.
    depth : (float, float) or None
        As ``space``, for a vertical range.
    """

    space: tuple[float, float]
    time: tuple[float, float]
    centre: np.ndarray
    sd: np.ndarray
    regressor: np.ndarray
    repeats: tuple[bool, bool]
    spacing: float = 1.0
    attribute_sd: np.ndarray = field(default_factory=lambda: np.zeros(0))
    depth: tuple[float, float] | None = None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Those of "space", "time" and any "depth"."""
        return {"space": self.space, "time": self.time} | ({"depth": self.depth} if self.depth else {})

    @classmethod
    def of(cls, study: Study) -> "Scales":
        """Ranges lie, with about 95 % probability, between the data's resolution and beyond their extent."""
        data = study.working
        design = study.trend.design(data.t, data.covariates)
        by_variable = [data.variable == a for a in range(len(data.variables))]
        total = np.array([data.values[rows].std() for rows in by_variable])
        residuals = study.residuals().values
        for name, rows, sd in zip(data.variables, by_variable, total, strict=True):
            if not residuals[rows].std() > 1e-9 * max(sd, 1e-3 * np.abs(data.values[rows]).max()):
                raise InputError(f"{name} does not vary about its mean, so it has no covariance. Leave it out.")
        spread = design.std(axis=0)
        spread[np.ptp(design, axis=0) == 0] = CONSTANT_SPREAD
        regressor = 2 * total / spread[:, None]
        for a in study.support.variables:  # cycles that the means average out rest on their prior alone
            regressor[~study.design[by_variable[a]].any(axis=0), a] = total[a] / 4
        regressor = np.clip(prior_sds(study), 1e-6 * regressor, regressor)
        events = len(np.unique(np.column_stack([data.site, data.t]), axis=0))
        return cls(
            _lognormal(data.spacing, 4 * data.extent),
            _lognormal(data.step, data.span),
            np.array([data.values[rows].mean() for rows in by_variable]),
            np.array([residuals[rows].std() for rows in by_variable]),
            regressor,
            (np.unique(data.site).size < events, np.unique(data.t).size < events),
            data.spacing,
            data.places[:, 2:].std(axis=0),
            None if data.frame.depth is None else _lognormal(data.depth_step, 4 * np.ptp(data.xy[:, 2])),
        )


def _lognormal(low: float, high: float) -> tuple[float, float]:
    """The median and the sd of the logarithm that put 95 % between ``low`` and ``high``, or more."""
    return float(np.sqrt(low * high)), float(max(np.log(high / low) / 4, 1.0))


def default_model(data: Data, scales: Scales, basics: str, count: int, smoothed: bool = False) -> LCM:
    """A nugget basic and ``count`` scales of variation, near the centre of their priors.

    Product–sums take the data's attributes as coordinates, and are exponential in space unless ``smoothed``. With
    depth, a last basic lets whole layers move together.
    """
    if basics not in BASICS:
        raise InputError(f"Unknown basics {basics!r}. Use one of {', '.join(BASICS)}.")
    space = scales.space[0]
    time = scales.time[0]
    spread = 2.3 ** (np.arange(count) - (count - 1) / 2)
    seen = np.array([True, *scales.repeats])
    chosen: list[Basic] = [ProductSum(Nugget(), Nugget(), k=tuple(seen / seen.sum()))]
    if data.frame.survey and basics == "product-sum":  # ordinary cokriging in space
        chosen = [ProductSum(Nugget(), Nugget(), k=(1, 0, 0))]
        chosen += [ProductSum(_in_space(space * f, scales, smoothed), CONSTANT, k=(1, 0, 0)) for f in spread]
    elif basics == "product-sum":
        chosen += [
            ProductSum(_in_space(space * f, scales, smoothed), Exponential(time * f**2), k=THIRDS) for f in spread
        ]
    elif basics == "gneiting":
        chosen += [Gneiting(space * f, time * f**2, k=THIRDS) for f in spread]
    else:
        # Nodes a factor 3 apart, from ranges as long as the record down to about a step.
        nodes = int(np.clip(np.log(data.span / data.step) / np.log(3), 3, 7))
        grid = GridMixing(3.0 ** (np.arange(nodes) - (nodes - 1) / 2), np.ones(nodes))
        phi = GammaMixing(1.0, 2.0) if basics == "integrated" else grid
        chosen += [Integrated(phi=phi, k=THIRDS, b=space * f / 3, c=time * f**2 / 3) for f in spread]
    if scales.depth and data.frame.survey:
        chosen.append(ProductSum(Layered(scales.depth[0]), CONSTANT, k=(1, 0, 0)))
    elif scales.depth:
        chosen.append(ProductSum(Layered(scales.depth[0]), Exponential(time), k=THIRDS))
    matrices = [np.diag(scales.sd**2) / len(chosen)] * len(chosen)
    return LCM(data.variables, chosen, matrices, data.frame.space_unit, data.frame.clock.unit, (), data.further_axes)


def _in_space(reach: float, scales: Scales, smoothed: bool) -> Exponential | Smoothed:
    """A structure of this range. Its tip and its attributes start large enough for the data to pull at them."""
    attribute_ranges = reach / scales.spacing * scales.attribute_sd * np.sqrt(scales.attribute_sd.size)
    if scales.depth:
        attribute_ranges[0] = scales.depth[0]
    if smoothed:
        return Smoothed(reach, scales.spacing / 10, attribute_ranges=attribute_ranges)
    return Exponential(reach, attribute_ranges=attribute_ranges)


def with_cycles(model: LCM, cycles: Sequence[float], scales: Scales) -> LCM:
    """``model`` with a basic by which the size and phase of the ``cycles`` vary from place to place."""
    missing = [cycle for cycle in cycles if not np.isclose(model.periods, cycle).any()]
    if not missing:
        return model
    time = Marginal(tuple(Cosine(cycle) for cycle in missing))
    spaces = [s for basic in model.basics if isinstance(basic, ProductSum) for s in basic.space.structures]
    smoothings = [s.smoothing for s in spaces if isinstance(s, Smoothed)]
    space = Smoothed(scales.space[0], smoothings[0]) if smoothings else Exponential(scales.space[0])
    if scales.depth:  # a cycle fades and lags with depth
        space = replace(space, attribute_ranges=_in_space(scales.space[0], scales, False).attribute_ranges)
    basic = ProductSum(Nugget() + space, time, k=(1, 0, 0))
    matrices = [*model.coregionalization, np.diag(scales.sd**2) / 20]
    return replace(model, basics=[*model.basics, basic], coregionalization=matrices)


def with_separate_matrices(model: LCM) -> LCM:
    """The same covariance with a matrix for each term of each basic that has all three."""
    matrices = [
        model.term_matrices(j) if min(b.k) > 0 else model.coregionalization[j] for j, b in enumerate(model.basics)
    ]
    return replace(model, coregionalization=matrices)
