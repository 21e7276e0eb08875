"""Integrated product and product–sum basics (De Iaco, Myers and Posa 2002, Mathematical Geology)."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import i0e

from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.covariance.basics import Basic, Coefficients, Part, Reach
from bayes_stlcm.covariance.kernel import Law, Setting, fixed, parameter
from bayes_stlcm.covariance.marginals import (
    CONSTANT,
    Bessel,
    Exponential,
    HoleEffect,
    Marginal,
    Product,
    Stable,
    Structure,
)
from bayes_stlcm.covariance.mixing import GammaMixing, GridMixing, HalfNormalMixing, as_mixing
from bayes_stlcm.covariance.quadrature import probe_lags, sparse_rule
from bayes_stlcm.errors import InputError


def _scale_prior(setting: Setting, axis: str, exponent: float) -> Law:
    """The prior of b or c under which a typical node has the prior range."""
    a, weights = setting.basic.phi.rule(80)
    typical = np.exp(weights @ np.log(a)) ** setting.basic.family.exponent
    median, sigma = setting.ranges[axis]
    return Law("LogNormal", (np.log(typical * median**exponent / 3), sigma * exponent))


def _time_scale_prior(setting: Setting) -> Law | Value:
    # Free weights can slide along their grid, so there c is what fixes the scale.
    free_grid = is_symbolic(setting.earlier.get("phi"))
    return setting.value if free_grid else _scale_prior(setting, "time", setting.basic.delta)


@dataclass(frozen=True, kw_only=True)
class Integrated(Basic):
    """C = ∫ [k1 ρs(h; a) ρt(u; a) + k2 ρs(h; a) + k3 ρt(u; a)] φ(a) da.

    With x = h^α / b and v = u^δ / c, the paper's examples are:

    ======= ====================== ======================
    example ρs                     ρt
    ======= ====================== ======================
    1       exp(−a x)              exp(−a v)
    2       exp(−a² x)             exp(−a² v)
    3       J0 or cos of a ω h     exp(−a v)
    4       J0 or cos of 2 a ω h   exp(−a² v)
    5       exp(−a² x − h / a²)    exp(−a² v − u / a²)
    ======= ====================== ======================

    Attributes
    ----------
    example : {1, 2, 3, 4, 5}
    phi : Mixing or frozen SciPy distribution
        By default the example's own family with n = 0 and β = 1.
    k : (k1, k2, k3)
        (k1, 0, 0) is the integrated product.
    b, c : float
        Scales, in (space unit)^α and (time unit)^δ. Examples 3 and 4 have no b.
    alpha, delta : float
        In [1, 2].
    omega : float
        Per space unit, in examples 3 and 4.
    form : {"bessel", "printed"}
        For examples 3 and 4: J0, valid in the plane, or the paper's cosine, valid on a line only.
    tolerance : float
        The largest error of the quadrature in the correlation, over the lags in use.
    """

    example: int = fixed(1)
    phi: Any = None
    k: Coefficients = (1.0, 0.0, 0.0)
    b: Value = parameter(1.0, above=0, prior=lambda setting: _scale_prior(setting, "space", setting.basic.alpha))
    c: Value = parameter(1.0, above=0, prior=_time_scale_prior)
    alpha: Value = parameter(1.0, at_least=1, at_most=2, prior="fixed")
    delta: Value = parameter(1.0, at_least=1, at_most=2, prior="fixed")
    omega: Value = parameter(1.0, above=0, prior=lambda setting: Law("LogNormal", (np.log(setting.value), 0.5)))
    form: str = fixed("bessel")
    tolerance: float = fixed(1e-4, at_least=1e-7, at_most=0.1)
    kind = "integrated"
    separable = True

    def __post_init__(self) -> None:
        if self.example not in (1, 2, 3, 4, 5) or self.form not in ("bessel", "printed"):
            raise InputError(
                f"There is no integrated example {self.example!r} of form {self.form!r}. "
                'Give an example from 1 to 5, and the form "bessel" or "printed".'
            )
        object.__setattr__(self, "phi", self.family() if self.phi is None else as_mixing(self.phi))
        super().__post_init__()

    def roles(self, axis: str) -> dict[str, str]:
        used = ("omega", "c", "delta") if self.oscillates else ("alpha", "delta", "b", "c")
        others = {name: role for name, role in super().roles(axis).items() if name not in ("omega", "alpha", "b")}
        return {name: name for name in used} | others

    @property
    def family(self) -> type[GammaMixing]:
        """The family of φ for which the example has a closed form."""
        return GammaMixing if self.example in (1, 3) else HalfNormalMixing

    @property
    def oscillates(self) -> bool:
        """Whether ρs is a hole effect (examples 3 and 4)."""
        return self.example in (3, 4)

    @property
    def has_closed_form(self) -> bool:
        """Whether the paper gives the integral under this φ."""
        return type(self.phi) is self.family and (self.example < 3 or self.phi.n == 0)

    @property
    def planar(self) -> bool:
        return not (self.oscillates and self.form == "printed")

    def kernels(self, a: Value) -> tuple[Structure, Structure]:
        """ρs(·; a) and ρt(·; a). A column of nodes ``a`` gives correlations with a row per node."""
        rate = a**self.family.exponent
        time: Structure = Stable((3 * self.c / rate) ** (1 / self.delta), self.delta)
        if self.oscillates:
            hole = Bessel if self.form == "bessel" else HoleEffect
            return hole(np.pi / (self.family.exponent * a * self.omega)), time
        space: Structure = Stable((3 * self.b / rate) ** (1 / self.alpha), self.alpha)
        if self.example == 5:
            return Product(space, Exponential(3 * rate)), Product(time, Exponential(3 * rate))
        return space, time

    def joint(self, dx: Value, dy: Value, u: Value) -> Value:
        h, u = np.hypot(dx, dy), np.abs(u)
        if self.has_closed_form:
            return self._closed_form(h, u)
        reach = Reach(*(2.0 ** np.ceil(np.log2(np.max(lag, initial=1e-30))) for lag in (h, u)))
        nodes = ((w, *self.kernels(a)) for a, w in zip(*self.quadrature(reach), strict=True))
        return sum(w * space.correlation(h) * time.correlation(u) for w, space, time in nodes)

    def _closed_form(self, h: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Eqs. 8, 10, 12, 14 and 16, and the Bessel forms of eqs. 12 and 14."""
        beta, printed = self.phi.beta, self.form == "printed"
        x = beta + u**self.delta / self.c
        if self.oscillates:
            w = (self.omega * h) ** 2
            if self.example == 3:
                return beta * x / (x * x + w) if printed else beta / np.sqrt(x * x + w)
            return np.sqrt(beta / x) * (np.exp(-w / x) if printed else i0e(w / (2 * x)))
        x = x + h**self.alpha / self.b
        return (beta / x) ** self.phi.shape * (np.exp(-2 * np.sqrt(x * (h + u))) if self.example == 5 else 1)

    def probe(self, a: np.ndarray, reach: Reach) -> np.ndarray:
        """ρs · ρt at the nodes ``a`` (N,) on a table of lags that covers ``reach``; shape (N, lags)."""
        space, time = self.kernels(a[:, None])
        # Example 5 falls like the square root of the lag, so it changes at far smaller lags.
        falling = (12, 64, 1e-10) if self.example == 5 else (12, 48, 1e-5)
        rho_s = space.correlation(probe_lags(reach.space, *((200, 200, 1e-5) if self.oscillates else falling)))
        rho_t = time.correlation(probe_lags(reach.time, *((10, 10, 1e-5) if self.oscillates else falling)))
        return (rho_s[:, :, None] * rho_t[:, None, :]).reshape(a.size, -1)

    def quadrature(self, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
        """Nodes a and positive weights that meet ``tolerance`` at all lags within ``reach``."""
        return _quadrature(self, reach)

    def parts(self, reach: Reach) -> list[Part]:
        nodes = [(float(w), *self.kernels(float(a))) for a, w in zip(*self.quadrature(reach), strict=True)]
        parts = [Part(0, self.k[0] * w, Marginal.of(space), Marginal.of(time)) for w, space, time in nodes]
        if self.k[1] > 0:
            parts.append(Part(1, self.k[1], Marginal(tuple(w * space for w, space, _ in nodes)), CONSTANT))
        if self.k[2] > 0:
            parts.append(Part(2, self.k[2], CONSTANT, Marginal(tuple(w * time for w, _, time in nodes))))
        return parts

    def stretched(self, space: float, time: float) -> Self:
        if self.example == 5 and (space, time) != (1, 1):
            raise InputError(
                "Example 5 adds a distance to a time lag, so its units cannot be converted. "
                "Give the model in the data's units."
            )
        return replace(self, b=self.b * space**self.alpha, c=self.c * time**self.delta, omega=self.omega / space)

    def __str__(self) -> str:
        hole, falling = f"omega = {self.omega:.4g} ({self.form})", f"b = {self.b:.4g}, alpha = {self.alpha:.3g}"
        return (
            f"integrated, example {self.example}\n  {hole if self.oscillates else falling}, "
            f"c = {self.c:.4g}, delta = {self.delta:.3g}\n  phi: {self.phi}\n  {self._sills()}"
        )


@lru_cache(maxsize=512)
def _quadrature(basic: Integrated, reach: Reach) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(basic.phi, GridMixing) and len(basic.phi.a) <= 16:
        a, weights = basic.phi.rule(0)
        return a[weights > 0], weights[weights > 0]
    return sparse_rule(basic.phi, lambda a: basic.probe(a, reach), basic.tolerance)
