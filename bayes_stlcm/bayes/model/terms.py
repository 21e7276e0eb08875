"""The separable terms of a model with symbolic parameters, as tables for an engine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_stlcm.covariance.arrays import Value, is_symbolic, math
from bayes_stlcm.covariance.basics import Basic, Reach
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.mixing import GammaMixing, GridMixing
from bayes_stlcm.errors import InputError
from bayes_stlcm.solvers.likelihood import Lags


class Rows(NamedTuple):
    """One ``term`` of a basic, counted from 0, as r separable parts: weights (r,), and correlations (r, lags)."""

    term: int
    weights: Value
    space: Value
    time: Value


def moving_rule(phi: GammaMixing, count: int) -> tuple[Value, Value]:
    """A quadrature that follows n and β smoothly: trapezoids in a stretched logarithm of a."""
    x = np.linspace(-4.2, 4.2, count)
    shape = phi.shape
    # On the left the density decays as exp(shape · z), on the right doubly exponentially.
    tail = 0.16 * np.exp(-x) / shape
    width = 1 / math.sqrt(shape + 1.2)
    z = width * x - tail
    weights = math.exp(shape * (z + 1 - math.exp(z))) * (width + tail)
    return (math.exp(z) * shape / phi.beta) ** (1 / phi.exponent), weights / weights.sum()


def node_count(basic: Integrated, reach: Reach) -> int:
    """The fewest nodes of ``moving_rule`` that meet the basic's tolerance, for n from 0 to 20."""
    rate = basic.phi.beta / (basic.phi.n + 1)
    shapes = [replace(basic.phi, n=n, beta=rate * (n + 1)) for n in (0.0, 1.0, 4.0, 20.0)]

    def integral(phi: GammaMixing, count: int) -> np.ndarray:
        a, weights = moving_rule(phi, count)
        return weights @ basic.probe(a, reach)

    references = [integral(phi, 1200) for phi in shapes]
    for count in np.unique(np.geomspace(10, 600, 36).astype(int)):
        errors = (np.abs(integral(phi, count) - ref).max() for phi, ref in zip(shapes, references, strict=True))
        if all(error < basic.tolerance for error in errors):
            return int(count)
    raise InputError(
        f"No quadrature of up to 600 nodes meets the tolerance {basic.tolerance:g} over this network. "
        "Give the integrated basic a larger tolerance or a smaller omega, or put phi on a grid."
    )


def _integrated_rows(basic: Integrated, start: Integrated, lags: Lags) -> list[Rows]:
    for name in basic.phi.roles("").keys() - {"n", "beta", "weights"}:
        if is_symbolic(getattr(basic.phi, name)):
            raise InputError(
                f"The quadrature cannot follow the {name} of {basic.phi.title()}. "
                "Fix it, or let a GridMixing find the density's shape."
            )
    if isinstance(basic.phi, GammaMixing):
        # The posterior may move the scales, so the rule must hold well beyond the present lags.
        reach = Reach(lags.reach.space * (2 if basic.oscillates else 30), lags.reach.time * 30)
        a, weights = moving_rule(basic.phi, node_count(start, reach))
    elif isinstance(basic.phi, GridMixing) and is_symbolic(basic.phi.weights):
        a = np.array(basic.phi.a)
        weights = basic.phi.weights
    else:
        a, weights = start.quadrature(Reach(*(4 * lag for lag in lags.reach)))
    space, time = basic.kernels(a[:, None])
    rho_s = space.correlation(lags.dx, lags.dy)
    rho_t = time.correlation(lags.u)
    one = np.ones(1)
    return [
        Rows(0, weights, rho_s, rho_t),
        Rows(1, one, (weights @ rho_s)[None], np.ones((1, lags.u.size))),
        Rows(2, one, np.ones((1, lags.dx.size)), (weights @ rho_t)[None]),
    ]


def _rows(basic: Basic, start: Basic, lags: Lags) -> list[Rows]:
    if isinstance(basic, Integrated) and isinstance(start, Integrated):
        return _integrated_rows(basic, start, lags)
    one = np.ones(1)
    everywhere = np.ones((1, lags.dx.size))
    always = np.ones((1, lags.u.size))
    space = basic.in_space(lags.dx, lags.dy, *lags.df)[None]
    time = basic.joint(np.zeros(1), np.zeros(1), lags.u)[None]
    if basic.separable:
        product = Rows(0, one, space, time)
    else:
        product = Rows(0, one, basic.joint(lags.dx, lags.dy, lags.paired_u)[None], always)
    return [product, Rows(1, one, space, always), Rows(2, one, everywhere, time)]


def term_tables(basics: Sequence[Basic], matrices: Sequence[Value], start: LCM, lags: Lags) -> list[Value]:
    """The space (I, lags), time (I, lags) and B (I, p, p) tables. ``start`` has the same structure, in numbers."""
    spaces = []
    times = []
    Bs = []
    for basic, B, numeric in zip(basics, matrices, start.basics, strict=True):
        for term, weights, space, time in _rows(basic, numeric, lags):
            if is_symbolic(basic.k[term]) or basic.k[term] > 0:
                spaces.append(space)
                times.append(time)
                Bs.append((basic.k[term] * weights)[:, None, None] * (B[term] if B.ndim == 3 else B))
    return [pt.concatenate(tables) for tables in (spaces, times, Bs)]
