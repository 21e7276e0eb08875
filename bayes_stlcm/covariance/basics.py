"""Basic space-time structures: what they share, and the generalized product–sum."""

import locale
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayes_stlcm.covariance.arrays import Value, is_symbolic, require_positive
from bayes_stlcm.covariance.kernel import Kernel
from bayes_stlcm.covariance.marginals import CONSTANT, Cosine
from bayes_stlcm.covariance.structure import Marginal, Structure
from bayes_stlcm.errors import InputError

ROUNDING = 1e-9
Coefficients = Sequence[Value]  # k1, k2 and k3


class Reach(NamedTuple):
    """The longest lags in use, over which a quadrature must hold."""

    space: float
    time: float


class Part(NamedTuple):
    """weight · ρs(h) · ρt(u), belonging to a basic's k1, k2 or k3 term (``term`` 0, 1 or 2)."""

    term: int
    weight: Value
    space: Marginal
    time: Marginal


def coefficients_from_sills(space: float, time: float, total: float) -> tuple[float, float, float]:
    """(k1, k2, k3) = (S + T − G, G − T, G − S) from the spatial, temporal and global sills."""
    for name, sill in (("spatial", space), ("temporal", time), ("global", total)):
        require_positive(f"The {name} sill", sill)
    top = max(space, time)
    if not top * (1 - ROUNDING) <= total < space + time:
        raise _inadmissible(space, time, (space + time - total) / space / time)
    return space + time - total, max(total - time, 0.0), max(total - space, 0.0)


def coefficients_from_K(space: float, time: float, K: float) -> tuple[float, float, float]:
    """(k1, k2, k3) from the marginal sills and K = k1 / (S · T)."""
    if np.ndim(K) or np.asarray(K).dtype.kind not in "iuf":
        raise InputError(f"K is {K!r}. Give a number with 0 < K <= {1 / max(space, time):.6g}.")
    if not 0 < K <= (1 + ROUNDING) / max(space, time):
        raise _inadmissible(space, time, K)
    k1 = K * space * time
    return k1, max(space - k1, 0.0), max(time - k1, 0.0)


def _inadmissible(space: float, time: float, K: float) -> InputError:
    top = max(space, time)
    return _refusal(
        f"K = {K:.6g}, but its sills (space {space:.6g}, time {time:.6g}) allow "
        f"0 < K <= {1 / top:.6g}. Give a global sill of at least {top:.6g} and below {space + time:.6g}."
    )


def _refusal(reason: str) -> InputError:
    """The error of an inadmissible basic, with mathematical signs only where the console and files take them."""
    encodings = [locale.getpreferredencoding(False), *(getattr(s, "encoding", "") for s in (sys.stdout, sys.stderr))]
    if all(str(encoding).lower().startswith("utf") for encoding in encodings):
        reason = reason.replace("<=", "≤").replace(">=", "≥")
    return InputError(f"The basic is not admissible: {reason}")


class Basic(Kernel, abstract=True):
    """C(h, u) = k1 · ρ(h, u) + k2 · ρ(h, 0) + k3 · ρ(0, u), for a correlation ρ.

    A subclass is a frozen dataclass with a field ``k``, and gives ρ as ``joint``.
    """

    k: Coefficients
    noun = "basic"
    separable: ClassVar[bool] = False  # whether ``parts`` exists

    def __post_init__(self) -> None:
        super().__post_init__()
        if "k" not in self.__dataclass_fields__:
            raise InputError(f"{type(self).__name__} has no weights for its terms. Add the field k: tuple = (1, 0, 0).")
        if isinstance(self.k, str | dict | int | float):
            raise InputError(f"k = {self.k!r} is no list. Give three numbers: k1 > 0, k2 >= 0 and k3 >= 0.")
        if is_symbolic(*self.k):
            return
        k = tuple(float(value) for value in self.k)
        if len(k) != 3 or not (np.isfinite(k).all() and k[0] > 0 and min(k) >= 0):
            raise _refusal(f"k = {k}. Give k1 > 0, k2 >= 0 and k3 >= 0.")
        object.__setattr__(self, "k", k)

    @property
    def space_sill(self) -> Value:
        """S = k1 + k2."""
        return self.k[0] + self.k[1]

    @property
    def time_sill(self) -> Value:
        """T = k1 + k3."""
        return self.k[0] + self.k[2]

    @property
    def global_sill(self) -> Value:
        """G = k1 + k2 + k3."""
        return self.k[0] + self.k[1] + self.k[2]

    @property
    def K(self) -> Value:
        """K = k1 / (S · T)."""
        return self.k[0] / self.space_sill / self.time_sill

    @property
    def K_max(self) -> float:
        """The bound 1 / max(S, T) on K."""
        return 1 / max(self.space_sill, self.time_sill)

    @property
    def planar(self) -> bool:
        """Whether the basic is a covariance in the plane, not on a line alone."""
        return True

    @property
    def periods(self) -> tuple[Value, ...]:
        """The periods of its undamped cycles in time."""
        return ()

    @property
    def is_local(self) -> bool:
        """Whether ρ is 0 between any two places."""
        return False

    @property
    def is_nugget(self) -> bool:
        """Whether ρ is 0 at every lag but 0."""
        return False

    @property
    def is_level(self) -> bool:
        """Whether ρ is 1 at one place, whatever the time lag, and 0 between places."""
        return False

    @property
    def is_layered(self) -> bool:
        """Whether ρ is the same at all places of one depth, and differs between depths."""
        return False

    @property
    def single_scale(self) -> tuple[Structure, Structure] | None:
        """Its structures in space and in time, if it is no more than one that decays in each."""
        return None

    def joint(self, dx: Value, dy: Value, u: Value) -> Value:
        """ρ(h, u) at lags that broadcast together."""
        raise NotImplementedError

    def components(self, dx: Value, dy: Value, u: Value) -> tuple[Value, Value, Value]:
        """The k1, k2 and k3 terms of the covariance."""
        zero = np.zeros(())
        k1, k2, k3 = self.k
        return k1 * self.joint(dx, dy, u), k2 * self.joint(dx, dy, zero), k3 * self.joint(zero, zero, u)

    @property
    def attribute_counts(self) -> set[int]:
        """How many attributes its structures take as coordinates, where they take any."""
        return set()

    def in_space(self, dx: Value, dy: Value, *df: Value) -> Value:
        """ρ(h, 0) between places whose attributes differ by ``df``."""
        return self.joint(dx, dy, np.zeros(1))

    def components_at(self, lags: Sequence[Value], u: Value) -> tuple[Value, Value, Value]:
        """``components`` between places that differ by the ``lags`` (dx, dy, *df)."""
        return self.components(lags[0], lags[1], u)

    def parts(self, reach: Reach) -> list[Part]:
        """The basic as a sum of separable parts."""
        raise NotImplementedError

    def stretched(self, space: float, time: float) -> Self:
        """The same basic after lags in space and time are multiplied by these factors."""
        if (space, time) != (1, 1):
            raise InputError(f"The units of {self.title()} cannot be converted. Give the model in the data's units.")
        return self

    def __str__(self) -> str:
        return f"{self.kind}\n  {', '.join(self._listed(without=('k',)))}\n  {self._sills()}"

    def _sills(self) -> str:
        return (
            f"sills: space {self.space_sill:.4g}, time {self.time_sill:.4g}, global {self.global_sill:.4g}; "
            f"K = {self.K:.4g} (at most {self.K_max:.4g})"
        )


@dataclass(frozen=True, init=False)
class ProductSum(Basic):
    """γ = γs + γt − K · γs · γt (De Iaco, Myers and Posa 2003, Mathematical Geology, eq. 2).

    Parameters
    ----------
    space, time : Structure or Marginal
        The marginal variograms, with their sills S and T.
    K : float, optional
        Admissible if 0 < K ≤ 1 / max(S, T).
    global_sill : float, optional
        G, with max(S, T) ≤ G < S + T.
    k : (k1, k2, k3), optional
        The covariance is k1 ρs ρt + k2 ρs + k3 ρt. The marginals are rescaled to S = k1 + k2 and
        T = k1 + k3. (1, 0, 0) is the product model.

    Give exactly one of ``K``, ``global_sill`` and ``k``.
    """

    space: Marginal
    time: Marginal
    k: Coefficients
    kind = "product-sum"
    separable = True

    def __init__(
        self,
        space: Structure | Marginal,
        time: Structure | Marginal,
        *,
        K: float | None = None,
        global_sill: float | None = None,
        k: Coefficients | None = None,
    ) -> None:
        space, time = Marginal.of(space), Marginal.of(time)
        if sum(given is not None for given in (K, global_sill, k)) != 1:
            raise InputError("A product–sum basic needs exactly one of K, global_sill and k.")
        if not all(s.isotropic for s in time.structures):
            raise InputError("A temporal marginal has an anisotropy ratio. Give ratio and angle in space only.")
        if any(s.attribute_count for s in time.structures):
            raise InputError("A temporal marginal has attribute_ranges. Give them in space only.")
        if K is not None:
            k = coefficients_from_K(space.sill, time.sill, K)
        elif global_sill is not None:
            k = coefficients_from_sills(space.sill, time.sill, global_sill)
        object.__setattr__(self, "k", k)
        self.__post_init__()
        for name, marginal, sill in (("space", space, self.space_sill), ("time", time, self.time_sill)):
            keep = is_symbolic(sill, marginal.sill) or abs(marginal.sill / sill - 1) < 1e-12
            object.__setattr__(self, name, marginal if keep else marginal.with_sill(sill))

    @property
    def planar(self) -> bool:
        return all(s.planar for s in self.space.structures)

    @property
    def periods(self) -> tuple[Value, ...]:
        return tuple(s.period for s in self.time.structures if isinstance(s, Cosine))

    @property
    def is_nugget(self) -> bool:
        return self.is_local and all(s.white for s in self.time.structures)

    @property
    def is_local(self) -> bool:
        return all(s.white for s in self.space.structures)

    @property
    def is_level(self) -> bool:
        return self.is_local and all(s.flat for s in self.time.structures)

    @property
    def is_layered(self) -> bool:
        return all(s.by_depth_alone for s in self.space.structures)

    @property
    def single_scale(self) -> tuple[Structure, Structure] | None:
        both = self.space.structures + self.time.structures
        return (both[0], both[1]) if len(both) == 2 and all(s.decays for s in both) else None

    def joint(self, dx: Value, dy: Value, u: Value) -> Value:
        return self.space.correlation(dx, dy) * self.time.correlation(u)

    def components(self, dx: Value, dy: Value, u: Value) -> tuple[Value, Value, Value]:
        return self._weighted(self.space.correlation(dx, dy), self.time.correlation(u))

    @property
    def attribute_counts(self) -> set[int]:
        return {s.attribute_count for s in self.space.structures if not s.by_depth_alone} - {0}

    def in_space(self, dx: Value, dy: Value, *df: Value) -> Value:
        return self.space.at(dx, dy, *df)

    def components_at(self, lags: Sequence[Value], u: Value) -> tuple[Value, Value, Value]:
        return self._weighted(self.space.at(*lags), self.time.correlation(u))

    def _weighted(self, space: Value, time: Value) -> tuple[Value, Value, Value]:
        return self.k[0] * space * time, self.k[1] * space, self.k[2] * time

    def parts(self, reach: Reach) -> list[Part]:
        factors = (self.space, self.time), (self.space, CONSTANT), (CONSTANT, self.time)
        return [Part(i, self.k[i], *factors[i]) for i in range(3) if is_symbolic(self.k[i]) or self.k[i] > 0]

    def stretched(self, space: float, time: float) -> Self:
        return replace(self, space=self.space.stretched(space), time=self.time.stretched(time))

    def __str__(self) -> str:
        return f"product–sum\n  space: {self.space}\n  time: {self.time}\n  {self._sills()}"
