"""The figures of each basic that do not depend on how it shares its size between B and the sills."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.kernel import is_built_in
from bayes_stlcm.covariance.parameters import parameters, slots, visit
from bayes_stlcm.covariance.ranges import effective_range, fading
from bayes_stlcm.covariance.structure import Ranged
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.fits.draws import Draws
from bayes_stlcm.fits.state import State

AXES = ("space", "depth", "time")
ALL = "all"  # the variable of what the variables share
INTERACTION = "K / K_max"
SHARE = "share of variance"
CORRELATION = "correlation with "
NEGLIGIBLE = 1e-12  # a share of a variance

Figures = dict[tuple[int, str, str], np.ndarray]  # draws (n,), by basic, variable and quantity


def kind_of(basic: Basic) -> str:
    """A basic's structures in a few words, without their numbers."""
    if basic.is_nugget:
        return "nugget"
    if basic.is_level:
        return "the stations' own levels"
    if basic.is_layered:
        return "whole layers"
    if basic.is_local and not basic.periods:
        return "the stations' own swings"
    if not isinstance(basic, ProductSum):
        return basic.kind
    space, time = (" + ".join(dict.fromkeys(s.kind for s in m.structures)) for m in (basic.space, basic.time))
    return f"{space} in space, {time} in time"


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """``part`` over ``whole``, and NaN where there is no whole."""
    return part / np.where(whole > 0, whole, np.nan)


def _terms(draws: Draws, j: int) -> np.ndarray:
    """k · B of each term of basic ``j``, counted from 1; shape (n, 3, p, p)."""
    B = draws.values[f"B_{j}"]
    return draws.values[f"k_{j}"][:, :, None, None] * (B if B.ndim == 4 else B[:, None])


def term_sizes(draws: Draws, j: int) -> np.ndarray:
    """Each variable's variance in each term of basic ``j``, shape (p, n, 3)."""
    return np.einsum("ntaa->ant", _terms(draws, j))


def relative_interaction(draws: Draws, j: int) -> np.ndarray:
    """K / K_max = k1 / min(S, T) of basic ``j``: shape (1, n), or (p, n) where each term has its own matrix."""
    k = term_sizes(draws, j) if draws.values[f"B_{j}"].ndim == 4 else draws.values[f"k_{j}"][None]
    return ratio(k[..., 0], k[..., 0] + k[..., 1:].min(axis=-1))


def shares_and_correlations(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Each basic's share of the variances (basics, n, p); and its correlations (basics, n, p, p), NaN without one."""
    sills = np.array([_terms(draws, j).sum(axis=1) for j in range(1, len(draws.model.basics) + 1)])
    variances = np.einsum("jnaa->jna", sills)
    shares = ratio(variances, variances.sum(axis=0))
    sd = np.sqrt(np.where(shares > NEGLIGIBLE, variances, np.nan))
    return shares, sills / sd[..., :, None] / sd[..., None, :]


def _ranges(draws: Draws) -> dict[tuple[int, str], np.ndarray]:
    """The effective ranges (n,), by basic and axis."""
    model = draws.model
    found = {}
    intricate = []
    for j, basic in enumerate(model.basics, 1):
        for axis in ("space", "time"):
            first = effective_range(basic, axis)
            name = _sole_range(draws, j, axis)
            if name is not None:
                found[j, axis] = draws.values[name] * first / parameters(model)[name]
            elif np.isfinite(first):
                intricate.append((j, axis))
                found[j, axis] = np.empty(draws.size)
    for i in range(draws.size if intricate else 0):
        basics = _basics(draws, i)
        for j, axis in intricate:
            found[j, axis][i] = effective_range(basics[j - 1], axis)
    return found


def _depth_ranges(draws: Draws, ranges: dict[tuple[int, str], np.ndarray]) -> dict[tuple[int, str], np.ndarray]:
    """The effective vertical ranges (n,) of the basics that have one, from their effective ``ranges`` in space."""
    found = {}
    for j in range(1, len(draws.model.basics) + 1):
        if f"depth_range_{j}" in draws.values:
            found[j, "depth"] = draws.values[f"depth_range_{j}"]
        elif (name := _sole_range(draws, j, "space")) is not None:
            vertical = draws.values.get(name.replace("space_range", "attribute_ranges"))
            if vertical is not None:
                found[j, "depth"] = vertical[:, 0] * ranges[j, "space"] / draws.values[name]
    return found


def _sole_range(draws: Draws, j: int, axis: str) -> str | None:
    """The parameter of which the effective range is a fixed multiple, if there is one."""
    basic = draws.model.basics[j - 1]
    structures = fading(getattr(basic, axis)) if isinstance(basic, ProductSum) else []
    if len(structures) != 1 or not (isinstance(structures[0], Ranged) and is_built_in(type(structures[0]))):
        return None
    own = (name for name, slot in slots(draws.model).items() if slot.j == j and slot.owner is structures[0])
    return next(name for name in own if name.startswith(f"{axis}_range_"))


def _basics(draws: Draws, i: int) -> list[Basic]:
    return visit(draws.model, lambda role, name, value: draws.values[name][i])[0]


def figures_of(draws: Draws, frame: Frame) -> Figures:
    """All that the basics have, for data in this ``frame``. A survey at one time has no interaction."""
    variables = draws.model.variables
    ranges = _ranges(draws)
    if frame.depth is not None:
        ranges |= _depth_ranges(draws, ranges)
    shares, correlations = shares_and_correlations(draws)
    found: Figures = {}
    for j in range(1, len(draws.model.basics) + 1):
        found |= {(j, ALL, f"{axis} range"): ranges[j, axis] for axis in AXES if (j, axis) in ranges}
        interactions = [] if frame.survey else list(relative_interaction(draws, j))
        if len(interactions) == 1:
            found[j, ALL, INTERACTION] = interactions.pop()
        for a, name in enumerate(variables):
            found[j, name, SHARE] = shares[j - 1, :, a]
            if interactions:
                found[j, name, INTERACTION] = interactions[a]
            for b in range(a + 1, len(variables)):
                found[j, name, CORRELATION + variables[b]] = correlations[j - 1, :, a, b]
    return {key: x for key, x in found.items() if np.isfinite(x).all()}


def scale_table(fit: State, figures: Figures, level: float) -> pd.DataFrame:
    """``Fit.scales``."""
    x = np.array(list(figures.values()))
    median, lower, upper = np.quantile(x, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
    columns = {"median": median, "lower": lower, "upper": upper, "ess": _ess(fit, x)}
    table = pd.DataFrame(columns, _index(list(figures), fit))
    if fit.method != "bayes":
        table[["lower", "upper"]] = np.nan
    return table


def _index(keys: list[tuple[int, str, str]], fit: State) -> pd.MultiIndex:
    """With its levels in the order of the rows, so that pandas selects by basic and variable without complaint."""
    basics, variables, quantities = zip(*keys, strict=True)
    in_order = pd.Categorical(variables, list(dict.fromkeys([ALL, *fit.template.variables])))
    return pd.MultiIndex.from_arrays([basics, in_order, quantities], names=["basic", "variable", "quantity"])


def _ess(fit: State, x: np.ndarray) -> np.ndarray:
    """The bulk ESS (q,) of draws (q, n); NaN for what is held, and for draws that come from no chains."""
    ess = np.full(len(x), np.nan)
    varying = np.ptp(x, axis=1) > 1e-9 * np.abs(x).max(axis=1)
    if "r_hat" in fit.report and varying.any():
        chains = x[varying].reshape(varying.sum(), fit.groups["posterior"].sizes["chain"], -1)
        ess[varying] = arviz().ess(xr.Dataset({"x": (("quantity", "chain", "draw"), chains)}))["x"].values.round()
    return ess
