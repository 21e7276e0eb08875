"""Parts of a PyTensor graph as functions of one vector, with their gradients."""

import threading
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace

from bayes_stlcm.bayes.density.rewriting import widened
from bayes_stlcm.bayes.density.tape import Cells, Tape
from bayes_stlcm.bayes.density.tape_kernel import forward, reverse
from bayes_stlcm.covariance.arrays import Value

ROW_WORK = 500.0  # of one row of a tape, forwards and back
INTERPRETED_WORK = 2e8


class VectorFunction(Protocol):
    """Some tensors as functions of a vector x."""

    work: float

    def run(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The tensors, and a state for ``gradient``."""

    def gradient(self, state: np.ndarray, weights: list[Value]) -> np.ndarray:
        """The gradient in x of Σ weights · tensors."""


class Taped:
    """From a tape. Each of the ``inputs`` takes the entries of x that its array in ``places`` numbers."""

    def __init__(self, inputs: list[Value], places: list[np.ndarray], outputs: list[Value]) -> None:
        self._size = sum(place.size for place in places)
        tape = Tape(self._size)
        known: dict[Value, np.ndarray] = {v: place.view(Cells) for v, place in zip(inputs, places, strict=True)}
        self._outputs = [tape.cells(tensor) for tensor in tape.trace(outputs, known)]
        self._output_cells = np.concatenate(self._outputs, axis=None)
        self._rows, self._initial = tape.finish()
        self.work = ROW_WORK * len(self._rows)

    def run(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        cells = self._initial.copy()
        cells[: x.size] = x
        derivatives = forward(self._rows, cells)
        return [cells[index] for index in self._outputs], derivatives

    def gradient(self, state: np.ndarray, weights: list[Value]) -> np.ndarray:
        flat = np.concatenate(weights, axis=None)
        in_all_cells = reverse(self._rows, state, self._initial.size, self._output_cells, flat)
        return in_all_cells[: self._size].copy()  # chains keep thousands, and a view would keep all the cells


class Interpreted:
    """The same from PyTensor itself: slower, but it knows every Op that a user's prior may hold."""

    work = INTERPRETED_WORK

    def __init__(self, inputs: list[Value], places: list[np.ndarray], outputs: list[Value]) -> None:
        x = pt.dvector()
        pieces = {v: x[place.ravel()].reshape(place.shape) for v, place in zip(inputs, places, strict=True)}
        outputs = graph_replace(widened(outputs), pieces, strict=False)
        weights = [pt.tensor(shape=(None,) * output.ndim) for output in outputs]
        total = sum((output * weight).sum() for output, weight in zip(outputs, weights, strict=True))
        options = {"mode": Mode("py", "fast_compile"), "on_unused_input": "ignore"}
        self._run = pm.compile([x], outputs, **options)
        self._gradient = pm.compile([x, *weights], pt.grad(total, x), **options)
        self._lock = threading.Lock()

    def run(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            return self._run(x), x

    def gradient(self, state: np.ndarray, weights: list[Value]) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            return self._gradient(state, *weights)


def vector_function(inputs: list[Value], places: list[np.ndarray], outputs: list[Value]) -> VectorFunction:
    """The ``outputs`` from a tape if it knows all their Ops, else from PyTensor."""
    try:
        return Taped(inputs, places, outputs)
    except NotImplementedError:
        return Interpreted(inputs, places, outputs)


def places_of(shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """The indices of arrays of these ``shapes`` in the vector that holds them one after the other."""
    places = []
    start = 0
    for shape in shapes:
        size = int(np.prod(shape))
        places.append(np.arange(start, start + size).reshape(shape))
        start += size
    return places
