"""What a user may give as a prior: a distribution to copy, or a variable of the enclosing model to use as it is."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.errors import InputError

Given: TypeAlias = ArrayLike | str | Callable[[str], Value] | pt.TensorVariable | None
Dims = str | tuple[str, ...] | None
PLAIN = Mode("py", None)


def is_random(variable: pt.TensorVariable) -> bool:
    """Whether ``variable`` is itself drawn from a distribution, and not computed from such draws."""
    return variable.owner is not None and any(isinstance(x.type, RandomType) for x in variable.owner.inputs)


def _outside(variable: pt.TensorVariable) -> list[pt.TensorVariable]:
    """The random variables behind ``variable`` that the enclosing model lacks."""
    known = set(pm.modelcontext(None).root.basic_RVs)
    behind = ancestors([variable], blockers=known)
    return [v for v in behind if v not in known and isinstance(v, pt.TensorVariable) and is_random(v)]


def _is_lkj(variable: Given) -> bool:
    owner = getattr(variable, "owner", None)
    return owner is not None and getattr(owner.op, "name", None) == "lkjcorr"


def is_possible(variable: pt.TensorVariable, value: np.ndarray, model: pm.Model) -> bool:
    """Whether ``value`` lies inside the bounds of a free ``variable`` of ``model``."""
    transform = model.rvs_to_transforms[variable]
    if transform is None:
        return True
    with np.errstate(all="ignore"):
        return bool(np.isfinite(transform.forward(pt.as_tensor(value), *variable.owner.inputs).eval(mode=PLAIN)).all())


def as_variable(name: str, given: pt.TensorVariable, shape: tuple[int, ...], dims: Dims) -> pt.TensorVariable:
    """The parameter ``name`` of this ``shape``, from a distribution or from variables of the enclosing model."""
    outside = _outside(given)
    for variable in outside:
        if variable.name:
            raise InputError(
                f"The prior of {name} uses {variable.name!r}, a variable of another PyMC model. Call st.build_model "
                "inside that model's with block, or give a distribution made with .dist()."
            )
    if outside and not is_random(given):
        raise InputError(
            f"The prior of {name} is computed from a distribution made with .dist(). Give the distribution itself, "
            "or a function of the name that makes named variables and returns the result."
        )
    given = given if outside else as_correlation(given)
    sizes = zip(given.type.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(size not in (None, wanted) and (outside or size != 1) for size, wanted in sizes):
        raise InputError(f"The prior of {name} has the shape {given.type.shape}. Give one of shape {shape}.")
    if not outside:
        return given if given.type.shape == shape else pt.broadcast_to(given, shape)
    # Resizing makes a new variable, so that one distribution can serve several parameters.
    resized = change_dist_size(given, shape[: len(shape) - given.ndim], expand=True)
    return pm.modelcontext(None).register_rv(resized, name, dims=dims)


def as_correlation(variable: Value) -> Value:
    """The matrix of an ``LKJCorr`` variable, which is a triangle or a Cholesky factor by PyMC's version."""
    if not _is_lkj(variable):
        return variable
    p = int(variable.owner.inputs[-2].eval(mode=PLAIN))
    if variable.ndim == 1:
        place = np.zeros((p, p), dtype=int)
        place[np.triu_indices(p, 1)] = np.arange(p * (p - 1) // 2)
        return variable[place + place.T] * (1 - np.eye(p)) + np.eye(p)
    factor = not np.triu(pm.draw(variable, random_seed=0, mode=PLAIN), 1).any()
    return variable @ variable.T if factor else variable


def plain_lkj(given: pt.TensorVariable, random: list[pt.TensorVariable]) -> pt.TensorVariable | None:
    """The ``LKJCorr.dist`` among ``random`` if ``given`` is that, or is its correlation matrix."""
    if len(random) != 1 or not _is_lkj(random[0]) or random[0].name:
        return None
    if given is not random[0]:
        found, matrix = pm.draw([given, as_correlation(random[0])], random_seed=0, mode=PLAIN)
        if found.shape != matrix.shape or not np.allclose(found, matrix):
            return None
    return random[0]


def lkj_of(name: str, given: Given, p: int) -> Value | None:
    """η, if the prior ``given`` for a p × p correlation matrix is an ``LKJCorr.dist``."""
    lkj = plain_lkj(given, _outside(given)) if is_symbolic(given) else None
    if lkj is None:
        return None
    n, eta = lkj.owner.inputs[-2:]
    if n.eval(mode=PLAIN) != p:
        raise InputError(f"The LKJCorr prior of {name} has n = {n.eval(mode=PLAIN)}. Give n = {p}, one per variable.")
    if any(v.name for v in ancestors([eta])):
        return eta
    if not eta.eval(mode=PLAIN) > 0:
        raise InputError(f"The LKJCorr prior of {name} has eta = {eta.eval(mode=PLAIN)}. Give a number above 0.")
    return float(eta.eval(mode=PLAIN))
