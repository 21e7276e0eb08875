"""The posterior density of a model over one unconstrained vector."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace

from bayes_stlcm.bayes.density.functions import VectorFunction, places_of, vector_function
from bayes_stlcm.bayes.density.split import split
from bayes_stlcm.bayes.exact.discrepancy import Discrepancy
from bayes_stlcm.bayes.model.op import NAMED_INPUTS, OTHER_VALUES, TABLE_INPUTS
from bayes_stlcm.errors import InputError
from bayes_stlcm.parallel import give_way
from bayes_stlcm.solvers.likelihood import Tables

CALL_WORK = 1.8e7  # of the Python around one evaluation, a sampler's included
PAIR_WORK = 500.0  # of a sampler's changes of coordinates and its diagnostics, for each pair of parameters
VALUE_SHARE = 0.5  # of a gradient's work, for the density alone


class Density:
    """log p(x | data) and its gradient, for a PyMC model that holds a ``GaussianLogp``.

    The Op is cut out of the graph, and its ``evidence`` called directly; that may be replaced by one with the same
    solver. The model's data containers are read now. ``charge`` is told the work of each evaluation.

    Attributes
    ----------
    start : ndarray, shape (d,)
    places : dict of str to ndarray of int
        Where each free variable lies in x, as PyMC transforms it.
    discrepancy : Discrepancy or None
        Is added to the log density, to bring it nearer to the exact one.
    """

    def __init__(self, model: pm.Model, charge: Callable[[float], None] = lambda work: None) -> None:
        self.blueprint, inputs, rest = split(model)
        if not model.free_RVs or model.discrete_value_vars:
            raise InputError("Sampling needs free parameters, all continuous. Use st.krige for a model that is fixed.")
        self.evidence = self.blueprint.evidence
        if not np.array_equal(inputs[0].eval(mode=Mode("py", None)), self.blueprint.values):
            raise InputError(OTHER_VALUES)
        self.discrepancy: Discrepancy | None = None
        self._model = model
        self._named_inputs = inputs[NAMED_INPUTS]
        self._charge = charge
        point = self._unconstrained(self.blueprint.start)
        self.start = np.concatenate(point, axis=None)
        places = places_of([np.shape(value) for value in point])
        self.places = {variable.name: place for variable, place in zip(model.free_RVs, places, strict=True)}
        self._prior_and_tables = vector_function(model.value_vars, places, [rest, *inputs[TABLE_INPUTS]])

    @property
    def work(self) -> float:
        """That of one gradient."""
        return self.evidence.work + self._prior_and_tables.work + CALL_WORK + PAIR_WORK * self.start.size**2

    def __call__(self, x: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        """The log density, -inf where the model is invalid, and its gradient if asked."""
        give_way()
        self._charge(self.work if gradient else VALUE_SHARE * self.work)
        (prior, *tables), state = self._prior_and_tables.run(x)
        if np.isfinite(prior):
            likelihood, d_tables = self.evidence(Tables(*map(np.ascontiguousarray, tables)), gradient)
            d_x = self._prior_and_tables.gradient(state, [1.0, *d_tables]) if gradient else np.zeros_like(x)
            if np.isfinite(likelihood + d_x.sum()):
                correction, d_correction = (0.0, 0.0) if self.discrepancy is None else self.discrepancy(x)
                return float(likelihood + prior + correction), d_x + d_correction
        return -np.inf, np.zeros_like(x)

    def pulled(self, x: np.ndarray, d_tables: Tables) -> np.ndarray:
        """The gradient at ``x`` with another likelihood, whose own gradient is ``d_tables``."""
        return self._prior_and_tables.gradient(self._prior_and_tables.run(x)[1], [1.0, *d_tables])

    def tables(self, x: np.ndarray) -> Tables:
        """What the engine sees at ``x``."""
        (_, *tables), _ = self._prior_and_tables.run(x)
        return Tables(*map(np.ascontiguousarray, tables))

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Every free and deterministic variable at ``x``."""
        names, function = self._named
        return dict(zip(names, function.run(x)[0], strict=True))

    @cached_property
    def _named(self) -> tuple[list[str], VectorFunction]:
        model = self._model
        names = [variable.name for variable in model.unobserved_RVs]
        tensors = dict(zip(names, model.replace_rvs_by_values(model.unobserved_RVs), strict=True))
        # The Op's own parameters keep their names whatever has become of their variables, as under pm.do.
        for name, tensor in zip(self.blueprint.names, self._named_inputs, strict=True):
            tensors.setdefault(name, tensor)
        return list(tensors), vector_function(model.value_vars, list(self.places.values()), list(tensors.values()))

    def position(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vector x of the free variables' ``values``; those not named start at their priors' centres."""
        return np.concatenate(self._unconstrained(values), axis=None)

    def _unconstrained(self, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        model = self._model
        starts = {}
        for variable in model.free_RVs:
            short_name = variable.name.rpartition("::")[2]  # PyMC puts the name of a nested model first
            usual = values.get(short_name, model.rvs_to_initial_values[variable])
            starts[variable] = values.get(variable.name, usual)
        point = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=starts,
            return_transformed=True,
        )
        return pm.compile([], point, mode=Mode("py", None), random_seed=0, on_unused_input="ignore")()

    def positions(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """The vectors (n, d) of n ``draws`` of all the free variables, which are arrays (n, ...)."""
        model = self._model
        symbols = {variable: variable.type() for variable in model.free_RVs}
        transformed = []
        for variable, symbol in symbols.items():
            transform = model.rvs_to_transforms[variable]
            transformed.append(symbol if transform is None else transform.forward(symbol, *variable.owner.inputs))
        # The bounds of one variable may be other variables.
        transformed = graph_replace(transformed, symbols, strict=False)
        arrays = [np.asarray(draws[variable.name], dtype=float) for variable in model.free_RVs]
        places = places_of([array.shape[1:] for array in arrays])
        function = vector_function(list(symbols.values()), places, transformed)
        rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
        return np.array([np.concatenate(function.run(row)[0], axis=None) for row in rows])
