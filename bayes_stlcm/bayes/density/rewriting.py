"""What a graph needs before its operations can be taken one by one, as they stand."""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.utils import rewrite_graph

OVERRIDES = ("lop_overrides", "grad_overrides", "pullback_overrides")
WIDER = dict.fromkeys(("float16", "float32"), "float64")
WIDER |= dict.fromkeys(("int8", "int16", "int32", "uint8", "uint16", "uint32"), "int64")


def widened(outputs: Sequence[Variable], replaced: Mapping[Variable, Variable] | None = None) -> list[Variable]:
    """The ``outputs`` from numbers of 64 bits, with inner graphs spelled out and some variables ``replaced``.

    PyTensor gives a constant the least type that holds it, and computes in that type: 3 · 10² is 44 in 8 bits.
    """
    found = dict(replaced or {})

    def new(variable: Variable) -> Variable:
        if variable not in found:
            found[variable] = _wide(variable)
        return found[variable]

    for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
        results = _applied(node, [new(variable) for variable in node.inputs])
        found.update(zip(node.outputs, map(_wide, results), strict=True))
    return [new(output) for output in outputs]


def _wide(x: Variable) -> Variable:
    if not isinstance(x, pt.TensorVariable) or x.dtype not in WIDER:
        return x
    return pt.constant(x.data, dtype=WIDER[x.dtype]) if isinstance(x, Constant) else x.astype(WIDER[x.dtype])


def _is_plain_graph(op: Op) -> bool:
    """Whether ``op`` is no more than its inner graph, with no gradient of its own."""
    return isinstance(op, OpFromGraph) and all(getattr(op, name, None) in (None, "default") for name in OVERRIDES)


def _applied(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """The outputs of the Op of ``node`` for other ``inputs``."""
    op = node.op
    if _is_plain_graph(op):
        return widened(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    pairs = list(zip(inputs, node.inputs, strict=True))
    if all(new.type == old.type for new, old in pairs):
        return Apply(op, inputs, [output.type() for output in node.outputs]).outputs
    try:
        return op.make_node(*inputs).outputs
    except TypeError:  # an Op that takes its own types only
        return op.make_node(*(new if new.type == old.type else new.astype(old.dtype) for new, old in pairs)).outputs


def stabilized(logp: Variable) -> Variable:
    """``logp`` as PyMC rewrites it before it compiles it.

    PyMC writes log(1 − sigmoid(x)), say, and counts on its becoming −softplus(x). As it stands, it is −inf from 37 on.
    """
    (copy,) = widened([logp])
    # Written as −1 · sigmoid(x), that form would be known again only by rewrites that come too late for a gradient.
    return rewrite_graph(copy, include=("canonicalize", "stabilize"), exclude=("local_neg_to_mul",), clone=False)
