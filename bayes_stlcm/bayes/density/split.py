"""A PyMC model's log density in two parts: the likelihood of its ST-LCM, and all the rest."""

from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.logprob import transformed_conditional_logp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from bayes_stlcm.bayes.density.rewriting import stabilized
from bayes_stlcm.bayes.model.op import Blueprint, GaussianLogp
from bayes_stlcm.errors import InputError

SEVERAL = "This PyMC model holds several ST-LCMs, and a fit is of one. Sample it with pm.sample."
NONE = "This PyMC model is not from st.build_model, or has lost its y. Build it there, then add to it."
# Most priors are of these kinds, whose tails hold as they are written. To rewrite them would double a density's setup.
STABLE = (pm.Normal.rv_type, pm.LogNormal.rv_type)


class Split(NamedTuple):
    """The ``inputs`` of the ``GaussianLogp``, and the ``rest`` of the log density, in the model's value variables."""

    blueprint: Blueprint
    inputs: list[Variable]
    rest: Variable


def split(model: pm.Model) -> Split:
    """The parts of ``model.logp()``.

    That is never built, since PyMC would rewrite the whole graph of the tables, which takes longer than a small fit.
    """
    found = [
        (variable, node)
        for variable in model.observed_RVs
        if isinstance(variable.owner.op, CustomDistRV)
        for node in _likelihoods_in(pm.logp(variable, model.rvs_to_values[variable]))
    ]
    if len(found) != 1:
        raise InputError(SEVERAL if found else NONE)
    observed, node = found[0]
    rest = logp_without(model, observed)
    if _likelihoods_in(rest):
        raise InputError(SEVERAL)
    return Split(node.op.blueprint, model.replace_rvs_by_values(node.inputs), rest)


def _likelihoods_in(logp: Variable) -> set[Apply]:
    return {v.owner for v in ancestors([logp]) if v.owner and isinstance(v.owner.op, GaussianLogp)}


def logp_without(model: pm.Model, left_out: Variable) -> Variable:
    """The log density of the priors, the potentials and the other observed variables."""
    others = [variable for variable in model.basic_RVs if variable is not left_out]
    needed = set(ancestors(others))
    values = {variable: value for variable, value in model.rvs_to_values.items() if variable in needed}
    transforms = {variable: model.rvs_to_transforms[variable] for variable in values}
    terms = transformed_conditional_logp(others, rvs_to_values=values, rvs_to_transforms=transforms) if others else []
    stable: list[Variable] = []
    fragile = model.replace_rvs_by_values(model.potentials) if model.potentials else []
    for variable, term in zip(others, terms, strict=True):
        (stable if isinstance(variable.owner.op, STABLE) else fragile).append(term)
    return _total(stable) + stabilized(_total(fragile))


def _total(terms: list[Variable]) -> Variable:
    return sum((term.sum() for term in terms), pt.constant(0.0, dtype="float64"))
