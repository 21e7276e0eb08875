"""A fit's parameter draws as models and as a table."""

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import parameters, with_parameters
from bayes_stlcm.fits.state import State
from bayes_stlcm.solvers.problem import Ensemble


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
    return with_parameters(fit.template, found)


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
    return Ensemble(
        model,
        coefficients,
        lambda i: with_parameters(fit.template, {n: x[i] for n, x in draws.items()}),
        powers,
        fit.averaged,
    )


def summary(fit: State, level: float) -> pd.DataFrame:
    """``Fit.summary``."""
    posterior = fit.groups["posterior"]
    rows = {}
    for name in ("K", *parameters(fit.template), "coefficient", "power"):
        if name in posterior:
            draws = posterior[name].stack(sample=("chain", "draw"))
            for index in np.ndindex(draws.shape[:-1]):
                labels = ", ".join(str(draws[dim].values[i]) for dim, i in zip(draws.dims, index, strict=False))
                x = draws.values[index]
                rows[f"{name}[{labels}]" if labels else name] = (
                    x.mean(),
                    x.std(),
                    *np.quantile(x, [(1 - level) / 2, (1 + level) / 2]),
                )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper"])
