"""The log likelihood as a PyTensor Op with a hand-written gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable

from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.bayes.search.comparison import Comparison
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.errors import InputError
from bayes_stlcm.solvers.likelihood import Tables

OTHER_VALUES = "This likelihood was prepared for other values. Call build_model with the new data."
# Of the Op. The observed values come before them.
TABLE_INPUTS = slice(1, 5)
NAMED_INPUTS = slice(5, None)


class TermSizes(NamedTuple):
    """The free variables that set the sizes of a basic's I terms, by name.

    The log variance of variable a in term i is ``log_weights[i] @ contrasts + 2 log sds[a]``; shape (I, I − 1).
    """

    contrasts: str
    sds: str
    log_weights: np.ndarray


class Roles(NamedTuple):
    """What the samplers know of the free variables that have default priors: ``coefficients`` names the mean's."""

    coefficients: str | None = None
    terms: tuple[TermSizes, ...] = ()


@dataclass
class Blueprint:
    """What turns draws of a PyMC model into fits. It travels with the Op, so that a changed copy of the model has it.

    Attributes
    ----------
    template : LCM
        The model's structure and fixed parameters.
    values : ndarray, shape (n,)
        Those of the observed variable.
    names : tuple of str
        Of the parameters that follow the tables among the Op's inputs.
    start : dict
        Values of the free variables to search from.
    coefficients : ndarray, shape (J, p), or None
        The trend's, if they are fixed.
    evidence : Evidence
    roles : Roles
    compared : sequence of Comparison
        The structures that this one was chosen among.
    """

    template: LCM
    values: np.ndarray
    names: tuple[str, ...]
    start: dict[str, np.ndarray]
    coefficients: np.ndarray | None
    evidence: Evidence
    roles: Roles
    compared: Sequence[Comparison] = ()


class GaussianLogp(Op):
    """(values, the four tables, the named parameters) → the log likelihood, and its gradient in the tables."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint

    def make_node(self, *inputs: Variable) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.dscalar(), *(table.type() for table in tensors[TABLE_INPUTS])])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]) -> None:
        if not np.array_equal(inputs[0], self.blueprint.values):
            raise InputError(OTHER_VALUES)
        logp, gradient = self.blueprint.evidence(Tables(*map(np.ascontiguousarray, inputs[TABLE_INPUTS])))
        for output, value in zip(outputs, (logp, *gradient), strict=True):
            output[0] = np.array(value, dtype=float, order="C")

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> list[Variable]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            raise NotImplementedError("The likelihood has no second derivative.")
        d_tables = [cotangents[0] * gradient for gradient in outputs[1:]]
        d_named = [pt.zeros_like(x, dtype=float) for x in inputs[NAMED_INPUTS]]
        return [grad_not_implemented(self, 0, inputs[0]), *d_tables, *d_named]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback
