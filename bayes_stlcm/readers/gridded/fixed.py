"""One class or one number in the place of a raster, for a map of one kind of site."""

import os
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.covariates import classes_of, folded_class, indicators, truth_of
from bayes_stlcm.readers.table import as_text


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return truth_of(text)


def refuse_as_covariate(data: Data, name: str) -> None:
    """Refuse a raster or a number for the data's depth."""
    if name == data.frame.depth:
        raise InputError(f"{name} is a coordinate, and takes no raster or number. Give a grid depths= (--depths).")


def is_fixed(data: Data, name: str, source: object) -> bool:
    """Whether the ``source`` of a covariate is a number or the name of a class, and no file or array."""
    if not isinstance(source, str):
        return isinstance(source, Real)
    described = matching(name, list(data.descriptions))
    classes = [indicator.partition("=")[2] for indicator in classes_of(name, data.covariates)]
    classes += data.descriptions[described].values() if described else ()
    if folded_class(source) in map(folded_class, classes):
        return True
    if os.path.exists(source):
        return False
    return _number(source) is not None or (bool(classes) and not os.path.splitext(source)[1])


def fixed_text(data: Data, name: str, source: object) -> str:
    """A source that ``is_fixed`` as text, with a class in the data's spelling."""
    text = as_text(source)
    values = fixed_values(data, name, text)
    return text if name in values else max(values, key=values.__getitem__).partition("=")[2]


def fixed_values(data: Data, name: str, text: str) -> dict[str, float]:
    """The number that ``text`` stands for; or for a class, 1 or 0 for each indicator."""
    if classes := classes_of(name, data.covariates):
        values = {own: float(x[0]) for own, x in indicators(pd.Series([text], dtype=object), classes).items()}
    elif name not in data.covariates and matching(name, list(data.descriptions)):
        raise InputError(
            f"The fit does not depend on {name}, so it has no map for {name} = {text}. "
            f"Fit with covariates=[{name!r}] (--covariates {name})."
        )
    else:
        number = _number(text)
        values = {name: np.nan if number is None else number}
    if not np.isfinite(list(values.values())).all():
        raise InputError(f"The covariate {name!r} cannot be {text!r}. Give a raster, a number or one of its classes.")
    return values


def with_fixed(grid: Grid, data: Data, name: str, text: str) -> Grid:
    """``grid`` with one class or number at all its nodes."""
    shape = 1, grid.y.size, grid.x.size
    added = {column: np.full(shape, value) for column, value in fixed_values(data, name, text).items()}
    return replace(grid, covariates={**grid.covariates, **added}, fixed={**grid.fixed, name: text})
