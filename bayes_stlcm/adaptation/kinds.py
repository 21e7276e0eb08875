"""Each variable's family: as the user says, or as its name and its values show."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import FitWarning, InputError
from bayes_stlcm.observation.families import FAMILIES, Binary, Continuous, Count, Direction, Family
from bayes_stlcm.observation.families.direction import circular_mean
from bayes_stlcm.observation.warps import by_variable_name

ByVariable = str | Mapping[str, str] | None

# Words for a direction in several languages; and short codes, which count only if the values reach round the circle.
DIRECTION_WORDS = re.compile(
    r"direction|direcci[oó]n|dire[cç]+[aã]o|direzione|richtung|richting|riktning|wi?nd.?dir|azimuth"
)
DIRECTION_CODES = re.compile(r"(^|[^a-z])(wd|wdir|mwd|dir|dd|ddd|ddvec|drct|wdf)(\d|[^a-z]|$)|^d$")
DEGREES = re.compile(r"°(?!\s*[cfk])|^deg(rees?)?(\b|_|t$)(?!.?[cfk]\b)|^gra[ad]|^$")


@dataclass(frozen=True)
class Kinds:
    """The options ``family``, ``exposure`` and ``errors`` of a fit."""

    family: ByVariable = None
    exposure: ByVariable = None
    errors: ByVariable = None

    @property
    def columns(self) -> list[str]:
        """The columns that must be read beside the variables."""
        options = (option for option in (self.exposure, self.errors) if option)
        names = [name for option in options for name in ([option] if isinstance(option, str) else option.values())]
        return list(dict.fromkeys(names))

    def families(self, data: Data, guess: bool, for_amounts: Mapping[str, Sequence[bool]]) -> list[Family]:
        """One for each variable. Where none is named, it is continuous unless the fit may ``guess``.

        ``for_amounts`` says, for each option that only a continuous variable takes, which variables were given it.
        """
        names = _by_variable(self.family, data, "a family")
        errors = _by_variable(self.errors, data, "errors")
        families = []
        for a, name in enumerate(names):
            if name is not None and str(name).lower() not in FAMILIES:
                raise InputError(f"Unknown family {name!r}. Use one of {', '.join(FAMILIES)}.")
            options = [option for option, given in for_amounts.items() if given[a]]
            kind = (
                _guessed(data, a, guess and not options and not errors[a]) if name is None else FAMILIES[name.lower()]
            )
            if options and kind is not Continuous:
                raise InputError(
                    f"{data.variables[a]} is {kind.name}, and only a continuous variable takes {options[0]!r}. "
                    "Give that option for the other variables by name."
                )
            family = kind()
            if isinstance(family, Direction):
                family = replace(family, prevailing=circular_mean(data.values[data.variable == a]))
            families.append(family)

        exposures = _by_variable(self.exposure, data, "an exposure")
        if isinstance(self.exposure, str) and any(isinstance(family, Count) for family in families):
            exposures = [self.exposure if isinstance(family, Count) else None for family in families]
        families = _with_columns(families, exposures, Count, "An exposure", data)
        return _with_columns(families, errors, Continuous, "A known error", data)


def _by_variable(option: ByVariable, data: Data, what: str) -> list[str | None]:
    if isinstance(option, str):
        return [option] * len(data.variables)
    return by_variable_name(option or {}, data, what)


def _with_columns(
    families: list[Family], columns: list[str | None], kind: type[Family], what: str, data: Data
) -> list[Family]:
    found = []
    for name, family, column in zip(data.variables, families, columns, strict=True):
        if column is not None and not isinstance(family, kind):
            raise InputError(
                f"{what} belongs to a variable of the family {kind.name}, and {name} is {family.name}. "
                f"Leave it out, or give family={{{name!r}: {kind.name!r}}} (--family {name}={kind.name})."
            )
        found.append(replace(family, column=matching(column, list(data.covariates)) or column) if column else family)
    return found


def _guessed(data: Data, a: int, allowed: bool) -> type[Family]:
    """Zeros and ones are binary, and a variable named as a direction in degrees is one."""
    name, values = data.variables[a], data.values[data.variable == a]
    if np.any(data.censored.variable == a):
        return Continuous
    if is_direction(name, data.units.get(name, ""), values):
        if allowed:
            return Direction
        warnings.warn(
            f"{name} looks like a direction, but this fit takes it as an amount, so that 350° and 10° average to 180°. "
            f"Use the default Bayesian fit, or say family={{{name!r}: 'continuous'}}.",
            FitWarning,
            stacklevel=2,
        )
    return Binary if allowed and set(np.unique(values)) == {0, 1} else Continuous


def is_direction(name: str, unit: str, values: np.ndarray) -> bool:
    """Whether a variable with this ``name`` and ``unit`` is a direction in degrees."""
    name, unit = name.lower(), unit.lower().strip()
    if not DEGREES.search(unit) or re.search(r"s(t?d|igma)\b|std|sigma|deviation", name):
        return False
    if DIRECTION_WORDS.search(name):
        return bool(unit) or values.max() > 36  # without a unit, these may be radians, sectors or tens of degrees
    return bool(DIRECTION_CODES.search(name)) and values.min() >= 0 and 270 < values.max() <= 360
