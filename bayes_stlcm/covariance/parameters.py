"""A model's parameters by name. The same code builds the symbolic model and each posterior draw."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.arrays import Value
from bayes_stlcm.covariance.basics import Basic
from bayes_stlcm.covariance.kernel import K, Kernel, Law, Parameter
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.smoothed import Smoothed
from bayes_stlcm.covariance.structure import Marginal, Structure
from bayes_stlcm.errors import InputError

# Called with a parameter's role, its name and its present value; returns the value to use.
Visitor = Callable[[str, str, Value], Value]
SHARES = Parameter(None, lambda setting: Law("Dirichlet", (np.ones(len(setting.value)),)))


class Slot(NamedTuple):
    """Where a parameter sits: in basic ``j``, counted from 1. Each basic's k and B have no declaration."""

    j: int
    axis: str = ""
    owner: Kernel | None = None
    declared: Parameter | None = None


def _sharing(kernel: Kernel, axis: str, name: str, roles: Collection[str]) -> tuple | None:
    """A key under which structures share the parameter ``name``, as those with equal anisotropy or smoothing do."""
    if axis and name in ("ratio", "angle"):
        return name, *(getattr(kernel, field) for field in ("ratio", "angle") if field in roles)
    if isinstance(kernel, Smoothed) and name == "smoothing":
        return name, axis, kernel.smoothing
    return None


class _Walk:
    """One pass over a model, which rebuilds it from what the visitor returns."""

    def __init__(self, model: LCM, visitor: Visitor) -> None:
        self._visitor = visitor
        self._densities: dict[int, Kernel] = {}  # basics that hold the same object share its parameters
        self._shared: dict[tuple | None, Value] = {}
        self.slots: list[tuple[str, Slot]] = []
        self.undeclared: list[tuple[Kernel, str]] = []
        self.basics: list[Basic] = []
        self.matrices: list[Value] = []
        for self._j, (basic, B) in enumerate(zip(model.basics, model.coregionalization, strict=True), 1):
            k = self._value("k", f"{self._j}", np.array(basic.k), Slot(self._j))
            self.basics.append(self._kernel(basic, "", f"{self._j}", k=(k[0], k[1], k[2])))
            self.matrices.append(self._value("B", f"{self._j}", B, Slot(self._j)))

    def _value(self, role: str, label: str, value: Value, slot: Slot) -> Value:
        self.slots.append((f"{role}_{label}", slot))
        return self._visitor(role, f"{role}_{label}", value)

    def _kernel(self, kernel: K, axis: str, label: str, **new: Value) -> K:
        declared, roles = kernel.declarations(), kernel.roles(axis)
        for name in declared:
            if declared[name] is None and name not in new:
                new[name] = self._part(kernel, name, f"{axis}_{name}" if axis else name, label)
        for name, role in roles.items():
            if name in new:
                continue
            key = _sharing(kernel, axis, name, roles)
            if key is None or key not in self._shared:
                value = getattr(kernel, name)
                value = np.array(value) if isinstance(value, tuple) else value
                self._shared[key] = self._value(role, label, value, Slot(self._j, axis, kernel, declared[name]))
            new[name] = self._shared[key]
        return replace(kernel, **new) if new else kernel

    def _part(self, kernel: Kernel, name: str, axis: str, label: str) -> object:
        """A field without a declaration, which should hold kernels with their own."""
        part = getattr(kernel, name)
        if isinstance(part, Marginal):
            return self._marginal(part, axis, label)
        if isinstance(part, Structure):
            return self._kernel(part, axis, label)
        if isinstance(part, Kernel):
            if id(part) not in self._densities:
                self._densities[id(part)] = self._kernel(part, "", label)
            return self._densities[id(part)]
        self.undeclared.append((kernel, name))
        return part

    def _marginal(self, marginal: Marginal, axis: str, label: str) -> Marginal:
        structures = marginal.structures
        if len(structures) == 1:
            return Marginal((self._kernel(structures[0], axis, label),))
        shares = np.array([s.sill for s in structures]) / marginal.sill
        shares = self._value(f"{axis}_shares", label, shares, Slot(self._j, axis, None, SHARES))
        letters = (ascii_lowercase[i % 26] * (1 + i // 26) for i in range(len(structures)))
        return Marginal(
            tuple(self._kernel(s, axis, label + next(letters), sill=shares[i]) for i, s in enumerate(structures))
        )


def visit(model: LCM, visitor: Visitor) -> tuple[list[Basic], list[Value]]:
    """The basics and matrices of ``model`` with every parameter passed through ``visitor``."""
    walk = _Walk(model, visitor)
    return walk.basics, walk.matrices


def slots(model: LCM) -> dict[str, Slot]:
    """Where each parameter of ``model`` is declared. A model with a field that a fit would pass over is refused."""
    walk = _Walk(model, lambda role, name, value: value)
    if walk.undeclared:
        kernel, name = walk.undeclared[0]
        raise InputError(
            f"{type(kernel).__name__} does not say whether its {name} is to be fitted. "
            f"Declare it as {name}: float = st.parameter(...), or as st.fixed(...) to keep its value."
        )
    found = dict(walk.slots)
    for name, slot in walk.slots:
        if found[name] is not slot:
            raise InputError(f"Two parameters of basic {slot.j} are both called {name}. Rename the field of one.")
    return found


def parameters(model: LCM) -> dict[str, Value]:
    """Every parameter of ``model``, by name."""
    found: dict[str, Value] = {}
    visit(model, lambda role, name, value: found.setdefault(name, value))
    return found


def with_parameters(model: LCM, values: Mapping[str, Value]) -> LCM:
    """``model`` with the numeric parameters that ``values`` names replaced."""

    def new(role: str, name: str, value: Value) -> Value:
        value = np.asarray(values.get(name, value), dtype=float)
        return value if value.ndim else float(value)

    basics, matrices = visit(model, new)
    return replace(model, basics=basics, coregionalization=matrices)


def normalized(model: LCM) -> LCM:
    """The same covariance with every global sill 1, so that scale lives in B alone."""
    values = {}
    for j, (basic, B) in enumerate(zip(model.basics, model.coregionalization, strict=True), 1):
        values[f"k_{j}"], values[f"B_{j}"] = np.array(basic.k) / basic.global_sill, B * basic.global_sill
    return with_parameters(model, values)
