"""The base of structures, basics and mixing densities, by which each declares its own parameters."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from bayes_stlcm.covariance.arrays import Value, require_within
from bayes_stlcm.errors import InputError


class Law(NamedTuple):
    """A PyMC distribution by its name and arguments, so that declaring a prior does not import PyMC."""

    name: str
    arguments: tuple[Value, ...]


class Setting(NamedTuple):
    """What a default prior may depend on.

    Attributes
    ----------
    value : float or ndarray
        The parameter's value in the given model.
    owner, basic : Kernel
        The kernel that declares the parameter, and the basic that holds that kernel.
    axis : {"space", "time", ""}
        Where a structure lies.
    ranges : dict
        For "space", "time" and any "depth", the median of a range that the data can show, and the sd of its logarithm.
    earlier : dict
        The basic's parameters that have their priors already, by role.
    spacing : float
        The median distance from a station to the next.
    attribute_sd : ndarray, shape (k,)
        The sd over the stations of each attribute that is a coordinate.
    """

    value: Value
    owner: Any
    basic: Any
    axis: str
    ranges: Mapping[str, tuple[float, float]]
    earlier: Mapping[str, Value]
    spacing: float = 1.0
    attribute_sd: np.ndarray = np.zeros(0)


Prior = Law | Callable[[Setting], Law | Value] | str | None


@dataclass(frozen=True)
class Parameter:
    """A field's declaration. ``support`` is (low, high, whether low is left out), or None for what is no number."""

    support: tuple[float, float, bool] | None
    prior: Prior = None
    fitted: bool = True

    def default_prior(self, setting: Setting) -> Law | Value:
        """A distribution, a function of other parameters, or the given value to keep it."""
        if self.prior is None:
            low, high, _ = self.support or (0, np.inf, True)
            if high < np.inf:
                return Law("Uniform", (low, high))
            return Law("LogNormal", (np.log(self.inside(setting.value)), 1))
        if isinstance(self.prior, str):
            return setting.value
        return self.prior(setting) if callable(self.prior) else self.prior

    def inside(self, value: Value) -> Value:
        """``value``, moved off the edge of the support, where a sampler cannot start."""
        if self.support is None or np.ndim(value):
            return value
        low, high, _ = self.support
        step = 0.02 * min(high - low, 10)
        return low + step if value == low else high - step if value == high else value


def _support(above: float | None, at_least: float | None, at_most: float | None) -> tuple[float, float, bool] | None:
    if above is None and at_least is None and at_most is None:
        return None
    low = max(-np.inf if bound is None else bound for bound in (above, at_least))
    return low, np.inf if at_most is None else at_most, low == above


def parameter(
    default: Value = MISSING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    prior: Prior | Value = None,
) -> Any:
    """Declare a field of a ``Kernel`` as a parameter that the Bayesian fit estimates.

    Parameters
    ----------
    default : float, optional
    above, at_least, at_most : float, optional
        The support. A value outside it is refused.
    prior : PyMC distribution made with ``.dist()``, or "fixed", optional
        "fixed" keeps the value unless ``priors=`` names the parameter. By default the prior is uniform between
        two bounds, and for a positive number log-normal about the given value, with σ = 1.

    Returns
    -------
    dataclasses.Field
    """
    support = _support(above, at_least, at_most)
    if prior is None and not (support and (support[0] == 0 or support[1] - support[0] < np.inf)):
        raise InputError(
            "A parameter that is neither positive nor between two bounds has no default prior. "
            "Give it one, such as prior=pm.Normal.dist(0, 1)."
        )
    if isinstance(prior, str) and prior != "fixed":
        raise InputError(f'The prior is {prior!r}. Give a PyMC distribution made with .dist(), or "fixed".')
    return field(default=default, metadata={Parameter: Parameter(support, prior)})


def fixed(
    default: Value = MISSING, *, above: float | None = None, at_least: float | None = None, at_most: float | None = None
) -> Any:
    """Declare a field of a ``Kernel`` as chosen by the user and never fitted. The arguments are ``parameter``'s."""
    return field(default=default, metadata={Parameter: Parameter(_support(above, at_least, at_most), fitted=False)})


class Kernel:
    """A part of a covariance model: a frozen dataclass whose fields are declared by ``parameter`` or ``fixed``.

    Subclass ``Ranged`` for a structure in space or in time, and ``Basic`` for a correlation in both at once.

    Attributes
    ----------
    kind : str
        Its ``type`` in model files and saved fits; by default the name of the class, in lower case.
    """

    kind: ClassVar[str]
    noun: ClassVar[str] = "kernel"
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, abstract: bool = False) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__.lower())
        if cls.kind in _KINDS and is_built_in(_KINDS[cls.kind]) and not is_built_in(cls):
            raise InputError(f'The kind {cls.kind!r} is a built-in one. Give {cls.__name__} another: kind = "my-name".')
        if not abstract:
            _KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        for name, declared in self.declarations().items():
            if declared and declared.support:
                low, high, open_low = declared.support
                require_within(self._called(name), getattr(self, name), low, high, open_low=open_low)

    def declarations(self) -> Mapping[str, Parameter | None]:
        """Each field with its declaration, if it has one."""
        cls: type = type(self)
        return _declarations(cls)

    @classmethod
    def title(cls) -> str:
        """Such as "an exponential structure"."""
        return f"{'an' if cls.kind[0] in 'aeiou' else 'a'} {cls.kind} {cls.noun}"

    def _called(self, name: str) -> str:
        return f"In {self.title()}, {name}"

    def roles(self, axis: str) -> dict[str, str]:
        """The fields that a fit estimates, each with the stem of its name in the posterior."""
        own = self.declarations().items()
        return {name: f"{axis}_{name}" if axis else name for name, declared in own if declared and declared.fitted}

    def _listed(self, without: tuple[str, ...]) -> list[str]:
        values = {name: getattr(self, name) for name in self.declarations() if name not in without}
        return [f"{name} {v:.3g}" if isinstance(v, float) else f"{name} {v}" for name, v in values.items()]


_KINDS: dict[str, type[Kernel]] = {}
K = TypeVar("K", bound=Kernel)


def is_built_in(cls: type) -> bool:
    """Whether the package defines ``cls``."""
    return cls.__module__.startswith("bayes_stlcm.")


def kinds(base: type[K]) -> dict[str, type[K]]:
    """The subclasses of ``base`` that have been defined so far, by their ``kind``."""
    return {kind: cls for kind, cls in _KINDS.items() if issubclass(cls, base)}


@cache
def _declarations(cls: type) -> dict[str, Parameter | None]:
    if not is_dataclass(cls) or any(isinstance(value, Field) for base in cls.__mro__ for value in vars(base).values()):
        raise InputError(f"{cls.__name__} is no dataclass of its own. Put @dataclass(frozen=True) above the class.")
    return {f.name: f.metadata.get(Parameter) for f in fields(cls)}
