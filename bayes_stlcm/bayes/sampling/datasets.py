"""Draws of a PyMC model as ArviZ's groups."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace

from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.bayes.density.functions import places_of, vector_function
from bayes_stlcm.errors import InputError

PRIOR_DRAWS = 200


def named_values(density: Density, draws: np.ndarray) -> dict[str, np.ndarray]:
    """The model's variables (chains, draws, ...) at the ``draws`` of x (chains, draws, d)."""
    rows = [density.values(x) for x in np.concatenate(draws)]
    values = {}
    for name, first in rows[0].items():
        values[name] = np.array([row[name] for row in rows], dtype=float).reshape(*draws.shape[:2], *first.shape)
    return values


def dataset(model: pm.Model, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Arrays (chains, draws, ...) with the dimensions that they have in ``model``."""
    variables = {}
    for name, value in values.items():
        named = model.named_vars_to_dims.get(name) or [None] * (value.ndim - 2)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
        variables[name] = ["chain", "draw", *dims], value
    ds = xr.Dataset(variables)
    return ds.assign_coords({dim: list(model.coords.get(dim) or range(size)) for dim, size in ds.sizes.items()})


def prior_group(model: pm.Model, seed: int) -> dict[str, xr.Dataset]:
    """The group "prior"; or none, since a flat prior has no draws."""
    try:
        draws = pm.draw(model.unobserved_RVs, PRIOR_DRAWS, random_seed=seed, mode=Mode("py", None))
    except NotImplementedError:
        return {}
    names = [variable.name for variable in model.unobserved_RVs]
    values = {name: np.asarray(value, dtype=float)[None] for name, value in zip(names, draws, strict=True)}
    return {"prior": dataset(model, values)}


def log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Each free variable's log prior density (chain, draw). As in ``pm.compute_log_prior``, it has no Jacobian."""
    shapes = model.eval_rv_shapes()
    symbols = {variable: variable.type() for variable in model.free_RVs}
    names = [variable.name for variable in symbols]
    for name in names:
        if name not in posterior or posterior[name].shape[2:] != shapes[name]:
            raise InputError(f"The fit has no draws of {name}, so its priors are those of another release. Refit it.")
    terms = [pm.logp(variable, symbol).sum() for variable, symbol in symbols.items()]
    terms = graph_replace(terms, symbols, strict=False)  # a prior may depend on other variables
    function = vector_function(list(symbols.values()), places_of([shapes[name] for name in names]), terms)
    sizes = posterior.sizes["chain"], posterior.sizes["draw"]
    rows = np.hstack([posterior[name].values.reshape(np.prod(sizes), -1) for name in names])
    values = np.array([function.run(row)[0] for row in rows], dtype=float).reshape(*sizes, -1)
    variables = {name: (("chain", "draw"), values[..., i]) for i, name in enumerate(names)}
    return xr.Dataset(variables, {"chain": posterior["chain"], "draw": posterior["draw"]})
