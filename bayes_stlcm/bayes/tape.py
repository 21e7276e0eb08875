"""Unrolling a PyTensor graph of fixed shapes into a tape of scalar operations.

The priors and correlation tables are hundreds of tiny operations around one large likelihood.
Compiling them anew for each model takes longer than a fit, and running them in Python takes as long as
the likelihood. A tape needs no compiling, and ``tape_kernel`` runs it without the GIL.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from bayes_stlcm.bayes.tape_kernel import CODES

UNCHANGED = {"SpecifyShape", "ViewOp", "TensorFromScalar", "ScalarFromTensor", "DeepCopyOp", "Unbroadcast"}
# Ops that only move values, and which of their inputs hold the values.
MOVES = dict.fromkeys(
    ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc", "ExtractDiag"), slice(1)
) | {"MakeVector": slice(None), "Join": slice(None)}
ALIASES = {"AND": "Mul", "OR": "Maximum", "ScalarMaximum": "Maximum", "ScalarMinimum": "Minimum"}


class Cells(np.ndarray):
    """A tensor that depends on the inputs, as the numbers of the cells that hold its entries."""


class Tape:
    """A recording. Its first ``inputs`` cells are the arguments; plain arrays stand for constants.

    Tracing an operation that it does not know raises ``NotImplementedError``.
    """

    def __init__(self, inputs: int) -> None:
        self._initial, self._rows = [np.zeros(inputs)], [np.zeros((0, 4), dtype=np.uint32)]
        self._size = inputs

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows for ``tape_kernel``, and the cells' initial values."""
        return np.concatenate(self._rows), np.concatenate(self._initial)

    def cells(self, value: Any) -> np.ndarray:
        """The cell numbers of a traced tensor, or of new cells that hold a constant."""
        if isinstance(value, Cells):
            return np.asarray(value)
        self._initial.append(np.ravel(value).astype(float))
        self._size += np.size(value)
        return np.arange(self._size - np.size(value), self._size).reshape(np.shape(value))

    def _emit(self, name: str, *arguments: Any) -> Any:
        name = ALIASES.get(name, name)
        if name not in CODES:
            raise NotImplementedError(name)
        if len(arguments) > 2:
            return reduce(lambda a, b: self._emit(name, a, b), arguments)
        operands = np.broadcast_arrays(*map(self.cells, arguments))
        result = self.cells(np.zeros(operands[0].shape))
        columns = [np.full(result.shape, CODES.index(name)), result, operands[0], operands[-1]]
        self._rows.append(np.stack(columns, axis=-1).reshape(-1, 4).astype(np.uint32))
        return _traced(result)

    def _elementwise(self, name: str, dtype: str, x: list[Any]) -> Any:
        emit = self._emit
        if name == "Switch" and not isinstance(x[0], Cells):
            return _traced(np.where(x[0], self.cells(x[1]), self.cells(x[2])))
        if name == "Second":
            value = np.broadcast_to(x[1], np.broadcast_shapes(*map(np.shape, x)))
            return _traced(value) if isinstance(x[1], Cells) else value
        if (
            name == "Identity"
            or (name == "Cast" and dtype.startswith("float"))
            or (name in ("Add", "Mul") and len(x) == 1)
        ):
            return x[0]
        derived: dict[str, Callable[[], Any]] = {
            "Switch": lambda: emit("Add", emit("When", x[1], x[0]), emit("When", x[2], emit("EQ", x[0], 0))),
            "Sqr": lambda: emit("Mul", x[0], x[0]),
            "Reciprocal": lambda: emit("TrueDiv", 1, x[0]),
            "Invert": lambda: emit("EQ", x[0], 0),
            "IsNan": lambda: emit("NEQ", x[0], x[0]),
            "IsInf": lambda: emit("EQ", emit("Abs", x[0]), np.inf),
            "Clip": lambda: emit("Minimum", emit("Maximum", x[0], x[1]), x[2]),
        }
        if name == "Pow" and not isinstance(x[1], Cells) and np.size(x[1]) == 1 and np.ravel(x[1])[0] in (1, 2):
            return x[0] if np.ravel(x[1])[0] == 1 else derived["Sqr"]()
        return derived[name]() if name in derived else emit(name, *x)

    def _reduce(self, name: str, x: Any, axes: Sequence[int] | None) -> Any:
        axes = tuple(range(x.ndim)) if axes is None else tuple(axes)
        moved = np.moveaxis(np.asarray(x), axes, range(len(axes)))
        rest = moved.reshape(-1, *moved.shape[len(axes) :])
        while len(rest) > 1:
            half = len(rest) // 2
            paired = self._emit(name, _traced(rest[:half]), _traced(rest[half : 2 * half]))
            rest = np.concatenate([np.asarray(paired), rest[2 * half :]])
        return _traced(rest[0])

    def _apply(self, node: Any, x: list[Any]) -> list[Any]:
        op, name = node.op, type(node.op).__name__
        if isinstance(op, OpFromGraph):
            return self.trace(op.inner_outputs, dict(zip(op.inner_inputs, x, strict=True)))
        if name in UNCHANGED or (isinstance(op, CheckAndRaise) and not any(isinstance(c, Cells) for c in x[1:])):
            return x[:1]
        if name in ("Shape", "Shape_i") or not any(isinstance(value, Cells) for value in x):
            return _perform(node, x)
        if isinstance(op, CheckAndRaise):
            failures = (self._emit("When", np.nan, self._emit("EQ", c, 0)) for c in x[1:])
            return [self._emit("Add", x[0], *failures)]
        if isinstance(op, Elemwise):
            return [self._elementwise(type(op.scalar_op).__name__, node.outputs[0].dtype, x)]
        if isinstance(op, CAReduce):
            return [self._reduce(type(op.scalar_op).__name__, x[0], op.axis)]
        if name == "Softmax":
            axes = tuple(range(x[0].ndim)) if op.axis is None else np.atleast_1d(op.axis).tolist()
            powers = self._emit("Exp", x[0])
            return [self._emit("TrueDiv", powers, _traced(np.expand_dims(self._reduce("Add", powers, axes), axes)))]
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and min(map(np.ndim, x)) > 1:
            return [self._reduce("Add", self._emit("Mul", x[0][..., None], x[1][..., None, :, :]), [-2])]
        if name in MOVES:
            # Before PyTensor 3, Join takes its axis as the first input.
            held = range(len(x))[slice(1, None) if name == "Join" and np.ndim(x[0]) == 0 else MOVES[name]]
            if (
                not any(isinstance(value, Cells) for i, value in enumerate(x) if i not in held)
                and node.outputs[0].dtype == "float64"
            ):
                moved = [self.cells(value).astype(float) if i in held else value for i, value in enumerate(x)]
                return [_traced(result) for result in _perform(node, moved)]
        raise NotImplementedError(name)

    def trace(self, outputs: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
        """Record the way to ``outputs`` from the variables in ``known``."""
        known = dict(known)

        def value(var: Any) -> Any:
            return known[var] if var in known else var.data if isinstance(var, Constant) else var.get_value()

        for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
            if not all(var in known for var in node.outputs):
                known.update(zip(node.outputs, self._apply(node, [value(var) for var in node.inputs]), strict=True))
        return [value(var) for var in outputs]


def _traced(numbers: Any) -> Cells:
    return np.array(numbers, dtype=np.int64).view(Cells)


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, [np.asarray(x) if isinstance(x, np.ndarray) else x for x in inputs], outputs)
    return [cell[0] for cell in outputs]
