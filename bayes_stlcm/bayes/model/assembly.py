"""The ST-LCM as a PyMC model."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.bayes.model.levels import Levels
from bayes_stlcm.bayes.model.op import Blueprint, GaussianLogp
from bayes_stlcm.bayes.model.replicates import observe_replicates
from bayes_stlcm.bayes.model.structure import Scales
from bayes_stlcm.bayes.model.terms import term_tables
from bayes_stlcm.bayes.priors.defaults import Priors
from bayes_stlcm.bayes.priors.given import Given
from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.covariance.basics import Basic
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import visit, with_parameters
from bayes_stlcm.observation.replicates import working_replicate
from bayes_stlcm.observation.study import Study

POWER_MEAN = 1.0  # of the prior of a warp's power: no warp
POWER_SD = 0.75
POWER_EDGE = 0.03  # the width over which a power levels off at either end of its tame range


def enclosing_model() -> pm.Model | None:
    """The model of the ``with`` block that the caller is in."""
    return pm.Model.get_context(error_if_none=False)


def assemble(
    pymc_model: pm.Model,
    study: Study,
    template: LCM,
    scales: Scales,
    priors: Mapping[str, Given],
    evidence_for: Callable[[LCM, bool], Evidence],
    levels: Levels | None = None,
) -> Blueprint:
    """Add to ``pymc_model`` an ST-LCM with the structure of ``template``.

    ``evidence_for`` takes that model with its fixed parameters, and whether any of its periods is free. ``levels``
    are those that were added to ``template``.
    """
    data = study.working
    coords = {  # ArviZ 1 cannot summarize a dimension that is named "variable"
        "measurand": list(data.variables),
        "measurand_2": list(data.variables),
        "basic": np.arange(1, len(template.basics) + 1),
        "term": ["k1", "k2", "k3"],
        "regressor": study.trend.names,
        "observation": np.arange(len(data)),
    }
    if template.attributes:
        coords["attribute"] = list(template.attributes)
    pymc_model.add_coords(coords)
    with pymc_model:
        chosen = Priors(template, scales, priors, levels)
        symbolic, matrices = visit(template, chosen)
        free = {name: value for name, value in chosen.values.items() if is_symbolic(value)}
        coefficients = chosen.coefficients(study.least_squares())
        power = _power(study, chosen)
        chosen.require_known_names()
        template = with_parameters(template, chosen.fixed)
        _sills(symbolic)
        evidence = evidence_for(template, chosen.has_free_period)
        if "noise" in evidence.parts and study.data.replicates:
            observe_replicates(study, symbolic, matrices, power)
        tables = term_tables(symbolic, matrices, template, evidence.solver.engine.lags)
        tables.append(pt.as_tensor(coefficients) if power is None else pt.concatenate([coefficients, power[None]]))
        free |= {name: x for name, x in (("coefficient", coefficients), ("power", power)) if is_symbolic(x)}
        fixed = None if is_symbolic(coefficients) else np.asarray(coefficients)
        blueprint = Blueprint(template, data.values, tuple(free), dict(chosen.start), fixed, evidence, chosen.roles)
        _observe(blueprint, [*tables, *free.values()])
    return blueprint


def _power(study: Study, chosen: Priors) -> Value | None:
    """The parameters (p,) of the learned warps. By default each is normal, but held within its warp's tame range."""
    powers = study.observation.powers
    if powers is None:
        return None
    learned = np.array([warp.learned is not None for warp in study.transforms])

    # A fit of an earlier release may have a power outside the range, and keeps it.
    lowest, highest = np.array([warp.tame_range for warp in study.transforms])[learned].T
    lowest = np.minimum(lowest, powers[learned])
    highest = np.maximum(highest, powers[learned])

    def normal() -> Value:
        return pm.Normal("learned_power", POWER_MEAN, POWER_SD, shape=int(learned.sum()))

    def default() -> Value:
        free = chosen.choose("learned_power", powers[learned], normal)
        below = POWER_EDGE * pt.softplus((lowest - free) / POWER_EDGE)
        above = POWER_EDGE * pt.softplus((free - highest) / POWER_EDGE)
        tame = free + below - above
        place = np.maximum(np.cumsum(learned) - 1, 0)  # of each variable among the learned ones
        return np.where(learned, 0.0, 1.0) + learned * tame[place]

    return pt.as_tensor(chosen.choose("power", powers, default, "measurand"))


def _sills(basics: Sequence[Basic]) -> None:
    """Add the papers' quantities of each basic, which follow from its k."""
    k = pt.stack([pt.stack(basic.k) for basic in basics])
    space = k[:, 0] + k[:, 1]
    time = k[:, 0] + k[:, 2]
    quantities = {
        "K": k[:, 0] / space / time,
        "K_max": 1 / pt.maximum(space, time),
        "space_sill": space,
        "time_sill": time,
        "global_sill": k.sum(axis=1),
    }
    for name, value in quantities.items():
        pm.Deterministic(name, value, dims="basic")


def _observe(blueprint: Blueprint, inputs: list[Value]) -> None:
    """Add the observed variable ``y``: the solver gives its density, and the exact model its draws."""
    op = GaussianLogp(blueprint)

    def logp(value: Value, *inputs: Value) -> Value:
        return op(value, *inputs[:-1])[0]

    def random(*inputs: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> np.ndarray:
        study = blueprint.evidence.study
        _, _, _, coefficients, *named, _ = inputs
        model = with_parameters(blueprint.template, dict(zip(blueprint.names, named, strict=True)))
        return working_replicate(study, model, coefficients[: len(study.trend.names)], rng)

    axes = ["(" + ",".join(f"d{i}_{axis}" for axis in range(x.ndim)) + ")" for i, x in enumerate(inputs)]
    signature = ",".join(axes) + ",(n)->(n)"  # the last input only carries the length
    inputs = [*inputs, pt.zeros(blueprint.values.size)]
    pm.CustomDist(
        "y", *inputs, logp=logp, random=random, signature=signature, observed=blueprint.values, dims="observation"
    )
