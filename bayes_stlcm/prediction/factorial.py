"""Factorial cokriging: what a user asks of some basics' part of the field, and how its result is described.

The field is its trend plus an independent part for each basic. A part is cokriged with its own covariance with the
data (Wackernagel 2003, Multivariate Geostatistics). It is no measurement: it has a mean of 0, on the working scale.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral

import xarray as xr

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous, Family
from bayes_stlcm.observation.observation import Observation
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.warps import Transform


def checked_basics(basics: Sequence[int] | int, model: LCM) -> tuple[int, ...]:
    """The ascending indices of the ``basics``, which a user counts from 1."""
    numbers = list(basics) if isinstance(basics, Iterable) else [basics]
    count = len(model.basics)
    valid = [int(n) for n in numbers if isinstance(n, Integral) and not isinstance(n, bool) and 1 <= int(n) <= count]
    if not numbers or len(set(valid)) < len(numbers):
        raise InputError(
            f"Cannot predict the basics {basics!r}. The model has {count}, counted from 1 as the fit prints them. "
            f"Give one or more of those numbers, each once, such as [{count}]."
        )
    return tuple(sorted(n - 1 for n in valid))


def bare(study: Study) -> Study:
    """``study`` as a part's targets and its dataset see it: the field's own variables, on the working scale.

    Of the covariates it keeps the attributes, which are coordinates of the covariance.
    """
    results, fields, attributes = study.results, study.observation.fields, study.trend.attributes
    units = {
        name: _units(family, study.data.units.get(name, ""))
        for name, family in zip(results.variables, fields, strict=True)
    }
    trend = Trend(attributes, (0.0,) * len(attributes), attributes=attributes)
    return Study(replace(results, units=units), Observation((Continuous(),) * len(fields)), trend)


def _units(family: Family, measured_in: str) -> str:
    if not isinstance(family, Continuous) or not isinstance(family.warp, Transform):
        return "on the working scale"
    return measured_in if family.warp.linear else f"on the {family.warp.kind} scale"


def in_words(basics: Sequence[int]) -> str:
    """Such as "basic 2", or "basics 2 + 3", from their indices."""
    noun = "basics" if len(basics) > 1 else "basic"
    return f"{noun} {' + '.join(str(j + 1) for j in basics)}"


def described(ds: xr.Dataset, basics: Sequence[int], data: Data) -> xr.Dataset:
    """The dataset of the part with these indices, saying so in its labels and attributes. ``data`` are the fit's."""
    labels = [f"{name}, {in_words(basics)}" for name in ds["variable"].values]
    return ds.assign_coords(label=("variable", labels)).assign_attrs(basics=[j + 1 for j in basics], **stamp(data))
