"""A fit's parameter draws as models and as arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import parameters, with_parameters
from bayes_stlcm.fits.state import State
from bayes_stlcm.solvers.problem import Ensemble

STARTING = "in the starting model, "


class Draws(NamedTuple):
    """The ``values`` (n, ...) of every parameter of ``model``, by name. A fixed one repeats its value."""

    model: LCM
    values: dict[str, np.ndarray]

    @classmethod
    def of_model(cls, model: LCM) -> "Draws":
        """The one draw that ``model`` is."""
        return cls(model, {name: np.asarray(value, dtype=float)[None] for name, value in parameters(model).items()})

    @classmethod
    def of(cls, fit: State, group: str = "posterior") -> "Draws":
        """All those of a ``group``, chain after chain; or the one model of a fit that has none."""
        fixed = cls.of_model(fit.template)
        if fit.method != "bayes":
            return fixed
        drawn = _flat(fit, group)
        n = fit.groups[group].sizes["chain"] * fit.groups[group].sizes["draw"]
        values = {name: drawn[name] if name in drawn else x.repeat(n, axis=0) for name, x in fixed.values.items()}
        return cls(fit.template, values)

    @property
    def size(self) -> int:
        """n."""
        return len(self.values["k_1"])


def has_prior(fit: State) -> bool:
    """Whether the fit holds prior draws of all its free parameters. A flat prior has none."""
    return "prior" in fit.groups and _flat(fit, "prior").keys() >= _flat(fit, "posterior").keys()


def _template(fit: State) -> LCM:
    """That of a posterior, whose notes tell of the model that the search began with."""
    return replace(fit.template, notes=tuple(STARTING + note.removeprefix(STARTING) for note in fit.template.notes))


def _flat(fit: State, group: str) -> dict[str, np.ndarray]:
    ds = fit.groups[group]
    names = [*parameters(fit.template), "coefficient", "power"]
    return {name: ds[name].values.reshape(-1, *ds[name].shape[2:]) for name in names if name in ds}


def centre(fit: State) -> LCM:
    """The one model that stands for the fit."""
    if fit.method != "bayes":
        return fit.template
    draws = _flat(fit, "posterior")
    found = {name: x.mean(axis=0) for name, x in draws.items()}
    found |= {name: np.median(x, axis=0) for name, x in draws.items() if x.ndim == 1 or "ranges" in name}
    for j, basic in enumerate(fit.template.basics, 1):
        if f"k_{j}" in draws and f"B_{j}" in draws and draws[f"B_{j}"].ndim == 3:
            # The data determine each term's size k · B, not its factors, so average those.
            k, B = draws[f"k_{j}"], draws[f"B_{j}"]
            size = np.trace(B / np.diag(found[f"B_{j}"]), axis1=1, axis2=2)
            sizes = np.median(k * size[:, None], axis=0)
            found[f"k_{j}"] = sizes / sizes.sum() * basic.global_sill
            found[f"B_{j}"] = (B / size[:, None, None]).mean(axis=0) * sizes.sum() / basic.global_sill
    return with_parameters(_template(fit), found)


def ensemble(fit: State, model: LCM, group: str = "posterior") -> Ensemble:
    """The draws of a ``group``, about the central ``model``."""
    if fit.method != "bayes":
        return Ensemble(model, None if fit.known_mean is None else fit.known_mean[None])
    draws = _flat(fit, group)
    sizes = fit.groups[group].sizes
    coefficients = draws.get("coefficient")
    if coefficients is None:
        coefficients = np.repeat(np.asarray(fit.known_mean)[None], sizes["chain"] * sizes["draw"], axis=0)
    powers = None if fit.study.observation.powers is None else draws.get("power")
    template = _template(fit)
    return Ensemble(
        model,
        coefficients,
        lambda i: with_parameters(template, {n: x[i] for n, x in draws.items()}),
        powers,
        fit.averaged,
    )
