"""Unrolling a PyTensor graph of fixed shapes into a tape of scalar operations.

The priors and correlation tables are hundreds of tiny operations around one large likelihood.
Compiling them anew for each model takes longer than a fit, and running them in Python takes as long as
the likelihood. A tape needs no compiling, and ``tape_kernel`` runs it without the GIL.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.utils import MethodNotDefined
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType

from bayes_stlcm.bayes.density.rewriting import widened
from bayes_stlcm.bayes.density.tape_kernel import CODES

UNCHANGED = {"SpecifyShape", "ViewOp", "TensorFromScalar", "ScalarFromTensor", "DeepCopyOp", "Unbroadcast"}
# Ops that only move values, and which of their inputs hold the values.
MOVES = dict.fromkeys(
    ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc", "ExtractDiag"), slice(1)
) | {"MakeVector": slice(None), "Join": slice(None)}
ALIASES = {"AND": "Mul", "OR": "Maximum", "ScalarMaximum": "Maximum", "ScalarMinimum": "Minimum"}
REDUCTIONS = {"Add", "Mul", "Maximum", "Minimum"}
# Cells hold doubles. These keep whole numbers whole; others on integers would need their bits, or their rounding.
WHOLE = {"Add", "Sub", "Mul", "Neg", "Abs", "Sqr", "Maximum", "Minimum", "Clip", "Switch", "Second", "Identity", "Cast"}
WHOLE |= {"ScalarMaximum", "ScalarMinimum"}


class Cells(np.ndarray):
    """A tensor that depends on the inputs, as the numbers of the cells that hold its entries."""


class Tape:
    """A recording. Its first ``inputs`` cells are the arguments; plain arrays stand for constants.

    Tracing an operation that it does not know raises ``NotImplementedError``.
    """

    def __init__(self, inputs: int) -> None:
        self._initial = [np.zeros(inputs)]
        self._rows = [np.zeros((0, 4), dtype=np.uint32)]
        self._size = inputs

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows for ``tape_kernel``, and the cells' initial values."""
        return np.concatenate(self._rows), np.concatenate(self._initial)

    def cells(self, value: ArrayLike) -> np.ndarray:
        """The cell numbers of a traced tensor, or of new cells that hold a constant."""
        if isinstance(value, Cells):
            return np.asarray(value)
        self._initial.append(np.ravel(value).astype(float))
        self._size += np.size(value)
        return np.arange(self._size - np.size(value), self._size).reshape(np.shape(value))

    def _emit(self, name: str, *arguments: ArrayLike) -> Cells:
        name = ALIASES.get(name, name)
        if name not in CODES:
            raise NotImplementedError(name)
        if len(arguments) > 2:
            return self._emit(name, self._emit(name, *arguments[:-1]), arguments[-1])
        operands = np.broadcast_arrays(*map(self.cells, arguments))
        result = self.cells(np.zeros(operands[0].shape))
        columns = [np.full(result.shape, CODES.index(name)), result, operands[0], operands[-1]]
        self._rows.append(np.stack(columns, axis=-1).reshape(-1, 4).astype(np.uint32))
        return _traced(result)

    def _typed(self, value: np.ndarray, dtype: str) -> np.ndarray:
        """``value`` as PyTensor would store it in ``dtype``."""
        if dtype in ("float64", "int64"):
            return value
        if dtype == "bool":
            return self._emit("NEQ", value, 0)
        raise NotImplementedError(dtype)

    def _elementwise(self, node: Apply, x: list[np.ndarray]) -> np.ndarray:
        name = type(node.op.scalar_op).__name__
        dtype = node.outputs[0].dtype
        rounds = name == "Cast" and node.inputs[0].dtype.startswith("float")
        if len(node.outputs) > 1 or ("int" in dtype and (rounds or name not in WHOLE)):
            raise NotImplementedError(f"{name} to {dtype}")
        value = self._scalar(name, x)
        exact = name == "Second" or (dtype == "bool" and name not in ("Add", "Sub", "Cast"))
        exact |= name == "Cast" and node.inputs[0].dtype == "bool"
        return value if exact else self._typed(value, dtype)

    def _switch(self, condition: np.ndarray, then: np.ndarray, otherwise: np.ndarray) -> Cells:
        unless = self._emit("EQ", condition, 0)
        return self._emit("Add", self._emit("When", then, condition), self._emit("When", otherwise, unless))

    def _scalar(self, name: str, x: list[np.ndarray]) -> np.ndarray:
        emit = self._emit
        switch = self._switch
        if name == "Switch" and not isinstance(x[0], Cells):
            return _traced(np.where(x[0], self.cells(x[1]), self.cells(x[2])))
        if name == "Second":
            value = np.broadcast_to(x[1], np.broadcast_shapes(*map(np.shape, x)))
            return _traced(value) if isinstance(x[1], Cells) else value
        if name in ("Identity", "Cast") or (name in ("Add", "Mul") and len(x) == 1):
            return x[0]
        derived: dict[str, Callable[[], Cells]] = {
            "Switch": lambda: switch(*x),
            "Sqr": lambda: emit("Mul", x[0], x[0]),
            "Reciprocal": lambda: emit("TrueDiv", 1, x[0]),
            "Invert": lambda: emit("EQ", x[0], 0),
            "IsNan": lambda: emit("NEQ", x[0], x[0]),
            "IsInf": lambda: emit("EQ", emit("Abs", x[0]), np.inf),
            "Clip": lambda: switch(emit("LT", x[0], x[1]), x[1], switch(emit("GT", x[0], x[2]), x[2], x[0])),
        }
        if name == "Pow" and not isinstance(x[1], Cells) and np.size(x[1]) == 1 and np.ravel(x[1])[0] in (1, 2):
            return x[0] if np.ravel(x[1])[0] == 1 else derived["Sqr"]()
        return derived[name]() if name in derived else emit(name, *x)

    def _reduce(self, name: str, x: np.ndarray, axes: Sequence[int] | None) -> Cells:
        if ALIASES.get(name, name) not in REDUCTIONS or not x.size:
            raise NotImplementedError(f"{name} over {x.size} values")
        axes = tuple(range(x.ndim)) if axes is None else tuple(axes)
        moved = np.moveaxis(np.asarray(x), axes, range(len(axes)))
        rest = moved.reshape(-1, *moved.shape[len(axes) :])
        while len(rest) > 1:
            half = len(rest) // 2
            paired = self._emit(name, _traced(rest[:half]), _traced(rest[half : 2 * half]))
            rest = np.concatenate([np.asarray(paired), rest[2 * half :]])
        return _traced(rest[0])

    def _log_softmax(self, x: np.ndarray, axis: int | Sequence[int] | None) -> Cells:
        axes = tuple(range(x.ndim)) if axis is None else np.atleast_1d(axis).tolist()
        lowered = self._emit("Sub", x, _traced(np.expand_dims(self._reduce("Maximum", x, axes), axes)))
        total = _traced(np.expand_dims(self._reduce("Add", self._emit("Exp", lowered), axes), axes))
        return self._emit("Sub", lowered, self._emit("Log", total))

    def _apply(self, node: Apply, x: list[np.ndarray]) -> list[np.ndarray]:
        """The outputs of ``node`` for the inputs ``x``. Ops are known by name, since PyTensor moves them about."""
        op = node.op
        name = type(op).__name__
        dtype = getattr(node.outputs[0], "dtype", None)
        if any(isinstance(var.type, RandomType) for var in node.inputs):
            raise NotImplementedError("random draws")
        if isinstance(op, CheckAndRaise):
            return [self._checked(*x)]
        if name in UNCHANGED:
            return x[:1]
        if name in ("Shape", "Shape_i") or not any(isinstance(value, Cells) for value in x):
            return _perform(node, x)
        if isinstance(op, Elemwise):
            return [self._elementwise(node, x)]
        if isinstance(op, CAReduce):
            operation = type(op.scalar_op).__name__
            if dtype != "float64" and operation in ("AND", "OR"):
                return [self._reduce(operation, self._typed(x[0], "bool"), op.axis)]
            if dtype == "float64" or not node.inputs[0].dtype.startswith("float"):
                return [self._typed(self._reduce(operation, x[0], op.axis), str(dtype))]
        if name in ("Softmax", "LogSoftmax") and dtype == "float64":
            logarithms = self._log_softmax(x[0], op.axis)
            return [logarithms if name == "LogSoftmax" else self._emit("Exp", logarithms)]
        if type(getattr(op, "core_op", op)).__name__ == "Dot" and min(map(np.ndim, x)) > 1 and dtype == "float64":
            return [self._reduce("Add", self._emit("Mul", x[0][..., None], x[1][..., None, :, :]), [-2])]
        if name == "MakeVector" and all(var.dtype == dtype for var in node.inputs):
            return [_traced([self.cells(value) for value in x])]
        if name in MOVES and (dtype == "float64" or name in ("DimShuffle", "Subtensor", "Reshape")):
            # Before PyTensor 3, Join takes its axis as the first input.
            held = range(len(x))[slice(1, None) if name == "Join" and np.ndim(x[0]) == 0 else MOVES[name]]
            if not any(isinstance(value, Cells) for i, value in enumerate(x) if i not in held):
                moved = [self.cells(value).astype(float) if i in held else value for i, value in enumerate(x)]
                return [_traced(result) for result in _perform(node, moved)]
        raise NotImplementedError(name)

    def _checked(self, value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
        """``value``, or NaN where PyTensor would raise an error."""
        if not all(np.all(c) for c in conditions if not isinstance(c, Cells)):
            raise NotImplementedError("a check that always fails")
        failures = [self._emit("When", np.nan, self._emit("EQ", c, 0)) for c in conditions if isinstance(c, Cells)]
        return self._emit("Add", value, *failures) if failures else value

    def trace(self, outputs: Sequence[Variable], known: dict[Variable, np.ndarray]) -> list[np.ndarray]:
        """Record the way to ``outputs`` from the inputs in ``known``."""
        known = dict(known)
        outputs = widened(outputs)

        def value(var: Variable) -> np.ndarray:
            return known[var] if var in known else var.data if isinstance(var, Constant) else var.get_value()

        for node in FunctionGraph(outputs=outputs, clone=False).toposort():
            known.update(zip(node.outputs, self._apply(node, [value(var) for var in node.inputs]), strict=True))
        return [value(var) for var in outputs]


def _traced(numbers: ArrayLike) -> Cells:
    return np.array(numbers, dtype=np.int64).view(Cells)


def _perform(node: Apply, inputs: list[np.ndarray]) -> list[np.ndarray]:
    outputs: list[list] = [[None] for _ in node.outputs]
    try:
        node.op.prepare_node(node, None, None, "py")
        with np.errstate(all="ignore"):
            node.op.perform(node, [np.asarray(x) if isinstance(x, np.ndarray) else x for x in inputs], outputs)
    except MethodNotDefined as error:
        raise NotImplementedError(str(node.op)) from error
    return [cell[0] for cell in outputs]
