"""The posterior density of a model over one unconstrained vector."""

import threading
from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace

from bayes_stlcm.bayes.density.tape import Cells, Tape
from bayes_stlcm.bayes.density.tape_kernel import forward, reverse
from bayes_stlcm.bayes.model.op import OTHER_VALUES, likelihood_node
from bayes_stlcm.covariance.arrays import Value
from bayes_stlcm.errors import InputError
from bayes_stlcm.parallel import give_way
from bayes_stlcm.solvers.likelihood import Tables


class _Taped:
    """Some tensors as functions of the vector x, from a tape."""

    def __init__(self, inputs: list[Value], pieces: list[np.ndarray], outputs: list[Value]) -> None:
        self._inputs = sum(piece.size for piece in pieces)
        tape = Tape(self._inputs)
        traced = tape.trace(outputs, {var: piece.view(Cells) for var, piece in zip(inputs, pieces, strict=True)})
        self._outputs = [tape.cells(tensor) for tensor in traced]
        self._flat = np.concatenate(self._outputs, axis=None)
        self._rows, self._initial = tape.finish()

    def run(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        cells = self._initial.copy()
        cells[: x.size] = x
        slopes = forward(self._rows, cells)
        return [cells[index] for index in self._outputs], slopes

    def pull(self, state: np.ndarray, seeds: list[Value]) -> np.ndarray:
        return reverse(self._rows, state, self._initial.size, self._flat, np.concatenate(seeds, axis=None))[
            : self._inputs
        ]


class _Interpreted:
    """The same from PyTensor itself: slower, but it knows every Op that a user's prior may hold."""

    def __init__(self, inputs: list[Value], pieces: list[np.ndarray], outputs: list[Value]) -> None:
        x, seeds = pt.dvector(), [pt.tensor(shape=(None,) * output.ndim) for output in outputs]
        outputs = graph_replace(
            outputs,
            {v: x[piece.ravel()].reshape(piece.shape) for v, piece in zip(inputs, pieces, strict=True)},
            strict=False,
        )
        total = sum((output * seed).sum() for output, seed in zip(outputs, seeds, strict=True))
        options = {"mode": Mode("py", "fast_compile"), "on_unused_input": "ignore"}
        self._run = pm.compile([x], outputs, **options)
        self._pull = pm.compile([x, *seeds], pt.grad(total, x), **options)
        self._lock = threading.Lock()

    def run(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        with self._lock, np.errstate(all="ignore"):
            return self._run(x), x

    def pull(self, state: np.ndarray, seeds: list[Value]) -> np.ndarray:
        with self._lock, np.errstate(all="ignore"):
            return self._pull(state, *seeds)


def _function(inputs: list[Value], pieces: list[np.ndarray], outputs: list[Value]) -> _Taped | _Interpreted:
    try:
        return _Taped(inputs, pieces, outputs)
    except NotImplementedError:
        return _Interpreted(inputs, pieces, outputs)


class Density:
    """log p(x | data) and its gradient, for a PyMC model that holds a ``GaussianLogp``.

    The Op is cut out of the graph, and its ``evidence`` called directly; that may be replaced by one with the same
    solver. The model's data containers are read now. ``tick`` is called for each evaluation.
    """

    def __init__(self, model: pm.Model, tick: Callable[[], None] = lambda: None) -> None:
        logp = model.logp()
        node = likelihood_node(logp)
        if not model.free_RVs or model.discrete_value_vars:
            raise InputError("Sampling needs free parameters, all continuous. Use st.krige for a model that is fixed.")
        self.blueprint, self.evidence = node.op.blueprint, node.op.blueprint.evidence
        self._model, self._tick = model, tick
        if not np.array_equal(node.inputs[0].eval(mode=Mode("py", None)), self.blueprint.values):
            raise InputError(OTHER_VALUES)
        point = self._unconstrained(self.blueprint.start)
        ends = np.cumsum([np.size(value) for value in point])
        pieces = [np.arange(end - np.size(v), end).reshape(np.shape(v)) for end, v in zip(ends, point, strict=True)]
        self.places = {var.name: piece for var, piece in zip(model.value_vars, pieces, strict=True)}
        self.start = np.concatenate(point, axis=None)
        rest = graph_replace(
            [logp, *node.inputs[1:5]], {node.outputs[0]: pt.constant(0.0, dtype="float64")}, strict=False
        )
        self._graph = _function(model.value_vars, pieces, rest)
        # The Op's own parameters keep their names whatever has become of their variables, as under pm.do.
        named = dict(
            zip(
                (var.name for var in model.unobserved_RVs),
                model.replace_rvs_by_values(model.unobserved_RVs),
                strict=True,
            )
        )
        named |= {name: x for name, x in zip(self.blueprint.names, node.inputs[5:], strict=True) if name not in named}
        self._names, self._named = list(named), _function(model.value_vars, pieces, list(named.values()))

    def _unconstrained(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        model = self._model
        point = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={
                rv: values.get(rv.name, values.get(rv.name.rpartition("::")[2], model.rvs_to_initial_values[rv]))
                for rv in model.free_RVs
            },
            return_transformed=True,
        )
        return pm.compile([], point, mode=Mode("py", None), random_seed=0, on_unused_input="ignore")()

    def position(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector x of the free variables' ``values``; those not named start at their priors' centres."""
        return np.concatenate(self._unconstrained(values), axis=None)

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Every free and deterministic variable at ``x``."""
        return dict(zip(self._names, self._named.run(x)[0], strict=True))

    def tables(self, x: np.ndarray) -> Tables:
        """What the engine sees at ``x``."""
        return Tables(*map(np.ascontiguousarray, self._graph.run(x)[0][1:]))

    def __call__(self, x: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        """The log density, -inf where the model is invalid, and its gradient if asked."""
        give_way()
        self._tick()
        (prior, *tables), state = self._graph.run(x)
        if np.isfinite(prior):
            logp, slopes = self.evidence(Tables(*map(np.ascontiguousarray, tables)), gradient)
            slope = self._graph.pull(state, [1.0, *slopes]) if gradient else x
            if np.isfinite(logp + slope.sum()):
                return float(logp + prior), slope
        return -np.inf, np.zeros_like(x)
