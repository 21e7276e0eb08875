"""A user's priors as plain data, for saved fits and pickles: a distribution is its name and numbers, never code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.traversal import ancestors

from bayes_stlcm.bayes.priors.given import PLAIN, Given, is_random, plain_lkj
from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.errors import InputError

Description = dict[str, Any]  # JSON

# The keywords of each distribution's ``.dist``, in the order of its Op's parameters.
# "_" is a parameter that ``.dist`` sets itself.
KEYWORDS = {
    "Beta": "alpha beta",
    "Cauchy": "alpha beta",
    "Dirichlet": "a",
    "Exponential": "lam",
    "Flat": "",
    "Gamma": "alpha beta",
    "Gumbel": "mu beta",
    "HalfCauchy": "_ beta",
    "HalfFlat": "",
    "HalfNormal": "_ sigma",
    "HalfStudentT": "nu sigma",
    "InverseGamma": "alpha beta",
    "Kumaraswamy": "a b",
    "Laplace": "mu b",
    "LKJCorr": "n eta",
    "Logistic": "mu s",
    "LogNormal": "mu sigma",
    "MvNormal": "mu cov",
    "MvStudentT": "nu mu scale",
    "Normal": "mu sigma",
    "Pareto": "alpha m",
    "SkewNormal": "mu sigma alpha",
    "StudentT": "nu mu sigma",
    "Triangular": "lower c upper",
    "TruncatedNormal": "mu sigma lower upper",
    "Uniform": "lower upper",
    "VonMises": "mu kappa",
    "Wald": "mu lam alpha",
    "Weibull": "alpha beta",
}
RECIPROCALS = {("Exponential", "lam"), ("Gamma", "beta")}  # the Op holds the reciprocals of these


class NotStorable(InputError):
    """The prior of the parameter ``name`` cannot be written as a distribution's name and numbers."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name

    def __str__(self) -> str:
        return (
            f"The prior of {self.name} cannot be stored. Give a number, or a common PyMC distribution "
            "made with .dist() from numbers."
        )


def describe(priors: Mapping[str, Given]) -> dict[str, Description]:
    """``priors`` as plain data, fit for JSON.

    Raises
    ------
    NotStorable
        For a function, a variable of a PyMC model, or a distribution that would not be restored as it is.
    """
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # inner graphs would be compiled, which takes seconds
        return {name: _describe(name, prior) for name, prior in priors.items() if prior is not None}


def restore(described: Mapping[str, Description]) -> dict[str, Given]:
    """The priors that ``describe`` was given."""
    priors = {}
    for name, description in described.items():
        try:
            priors[name] = _restore(description)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The stored prior of {name} is damaged or from a later release ({error!r}). "
                "Upgrade bayes-stlcm, or give the priors again."
            ) from error
    return priors


def _describe(name: str, prior: Value) -> Description:
    try:
        if isinstance(prior, str) and prior == "fixed":
            return {"value": prior}
        if not is_symbolic(prior):
            return {"value": np.asarray(prior, dtype=float).tolist()}
        random = [v for v in ancestors([prior]) if isinstance(v, pt.TensorVariable) and is_random(v)]
        lkj = plain_lkj(prior, random)
        prior = prior if lkj is None else lkj
        if prior.name or not is_random(prior):
            raise NotStorable(name)
        description = _distribution(prior.owner) | {"shape": list(_point(prior).shape)}
        if lkj is not None:
            del description["shape"]  # which depends on the version of PyMC
        if not _same_density(prior, _restore(description)):
            raise NotStorable(name)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise NotStorable(name) from error
    return description


def _distribution(node: Apply) -> Description:
    base = getattr(node.op, "base_rv_op", None)
    if base is not None:
        limits = {side: _numbers(limit) for side, limit in zip(("lower", "upper"), node.inputs[-2:], strict=True)}
        return _distribution(base.make_node(*node.inputs[:-2])) | {"truncated": _finite(limits)}
    for name, keywords in KEYWORDS.items():
        if _has_op(name, node.op):
            values = [_numbers(parameter) for parameter in node.op.dist_params(node)]
            numbers = {}
            for keyword, value in zip(keywords.split()[::-1], values[::-1], strict=False):
                if (name, keyword) in RECIPROCALS:
                    numbers[keyword] = (1 / np.array(value)).tolist()
                elif keyword != "_":
                    numbers[keyword] = value
            return {"distribution": name, "arguments": _finite(numbers)}
    raise NotImplementedError(str(node.op))


def _has_op(name: str, op: Op) -> bool:
    return op.name == "lkjcorr" if name == "LKJCorr" else type(op) is getattr(pm, name).rv_type


def _finite(numbers: Description) -> Description:
    """Without the infinite limits, which JSON cannot hold, and which are the defaults."""
    return {name: value for name, value in numbers.items() if not np.isinf(value).all()}


def _numbers(variable: pt.TensorVariable) -> float | list:
    if not all(v.owner or isinstance(v, Constant) for v in ancestors([variable])):
        raise ValueError("A parameter of the distribution is no number.")
    return variable.eval(mode=PLAIN).tolist()


def _point(distribution: pt.TensorVariable) -> np.ndarray:
    return support_point(distribution).eval(mode=PLAIN)


def _same_density(first: pt.TensorVariable, second: pt.TensorVariable) -> bool:
    if first.owner.op.name in ("flat", "half_flat"):  # these have no draws
        points = [_point(first)]
    else:
        points = list(pm.draw(first, 4, random_seed=0, mode=PLAIN))
    value = pt.tensor(shape=points[0].shape)
    logp = pm.compile([value], [pm.logp(first, value), pm.logp(second, value)], mode=PLAIN)
    return all(a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=1e-6) for a, b in map(logp, points))


def _restore(description: Description) -> Given:
    if "value" in description:
        return "fixed" if description["value"] == "fixed" else np.asarray(description["value"], dtype=float)[()]
    name = description["distribution"]
    known = KEYWORDS[name].split()
    arguments = {k: np.asarray(v, dtype=int if k == "n" else float) for k, v in description["arguments"].items()}
    if not arguments.keys() <= set(known):
        raise KeyError(*sorted(arguments.keys() - set(known)))
    shape = {"shape": tuple(map(int, description["shape"]))} if "shape" in description else {}
    if "truncated" not in description:
        return getattr(pm, name).dist(**arguments, **shape)
    limits = {
        side: np.asarray(description["truncated"][side], dtype=float)
        for side in ("lower", "upper")
        if side in description["truncated"]
    }
    return pm.Truncated.dist(getattr(pm, name).dist(**arguments), **limits, **shape)
