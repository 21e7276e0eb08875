"""Unconditional fields at scattered values and at targets, drawn as one."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_stlcm.covariance.fields import field_sampler, root, wave_field
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.solvers.problem import Field, Targets, Unconditional, sites_of


class ScatteredSimulator:
    """Draws of the chosen basics at the values and the ``targets``. With one key, a map's tiles are of one draw."""

    def __init__(self, field: Field, targets: Targets) -> None:
        self._field = field
        self._targets = targets
        self._instants, self._owner = field.support.instants(sites_of(field.layout))
        both = Sites(*map(np.concatenate, zip(self._instants, targets.sites(len(field.model.variables)), strict=True)))
        model = targets.part(field.model)
        if targets.tile is None:
            self._sampler = field_sampler(model, both)
        elif all(basic.separable and basic.planar for basic in model.basics):
            self._sampler = partial(wave_field, model.terms(targets.tile.reach), both)
        else:
            raise InputError(
                "Draws of this model cannot be joint across tiles. Predict in one piece, or without draws."
            )

    def draw(self, key: Sequence[int]) -> Unconditional:
        """The one that follows from ``key``."""
        rng = np.random.default_rng(key)
        at_instants, at_targets = np.split(self._sampler(rng), [self._owner.size])
        if not self._targets.noise:
            at_instants = at_instants + self._white_noise(rng)
        at_values = np.bincount(self._owner, at_instants) / np.bincount(self._owner)
        at_values += np.sqrt(self._field.noise) * rng.standard_normal(at_values.size)
        return Unconditional(at_targets.reshape(len(self._field.model.variables), -1), at_values)

    def _white_noise(self, rng: np.random.Generator) -> np.ndarray:
        """The model's own, which the variables of one place and time share."""
        instants = self._instants
        event = np.unique(np.column_stack([instants.xy, instants.t]), axis=0, return_inverse=True)[1].ravel()
        mix = root(white_part(self._targets.chosen(self._field.model)))[instants.variable]
        return (mix * rng.standard_normal((event.max() + 1, mix.shape[1]))[event]).sum(axis=1)
