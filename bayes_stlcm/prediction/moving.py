"""Moving-neighbourhood cokriging of a study, for a fixed model or a posterior."""

from dataclasses import replace

import numpy as np

from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.prediction.neighbourhood import solve_neighbours
from bayes_stlcm.prediction.search import Search, find_neighbours
from bayes_stlcm.prediction.variants import Block
from bayes_stlcm.solvers.conditioned import Answer, Cokriged
from bayes_stlcm.solvers.problem import Ensemble, Member, Targets

DRAWS = 24


def check_moving(study: Study, draws: int, noise: bool, basics: bool, block: Block | None) -> None:
    """Refuse, by name, what a moving neighbourhood cannot do."""
    families = study.observation.families
    transformed = any(not family.warp.linear and family.warp.learned is None for family in families)
    lacking = {
        "joint draws": draws,
        "noise=False": not noise,
        "factorial cokriging (basics)": basics,
        "support": study.support,
        "depth": study.data.frame.depth,
        "block means under a transform": block is not None and transformed,
        "block means of a family other than continuous": block is not None and not study.of_family(Continuous).all(),
    }
    for what, asked in lacking.items():
        if asked:
            raise InputError(
                f"A moving neighbourhood has no {what}. Predict a grid without kind, search, block and colocated; "
                "for block means, average its draws (st.area_mean)."
            )


def moving_cokriging(
    ensemble: Ensemble,
    study: Study,
    targets: Targets,
    kind: str,
    search: Search | None,
    block: Block | None,
    colocated: np.ndarray | None,
) -> Answer:
    """The field, which is NaN where a target has too few neighbours. ``colocated`` (n, p) is on the working scale."""
    p = len(study.results.variables)
    sound = study.fault == Fault.NONE  # a suspect must not take a neighbour's place
    layout = study.results.subset(sound)
    neighbours = find_neighbours(layout, targets.sites(p), search)
    design = targets.design if block is None else _block_design(study, targets, block)

    def under(member: Member, block: Block | None = block) -> tuple[np.ndarray, np.ndarray]:
        trend = study.conditions.least_squares if member.coefficients is None else member.coefficients
        residuals = study.conditions.less(trend).take(sound)
        beside = None if colocated is None else np.tile(colocated - targets.design @ trend, (p, 1))
        data = replace(layout, values=residuals.values)
        mean, variance = solve_neighbours(
            member.model, data, neighbours, kind=kind, block=block, colocated=beside, noise=residuals.noise
        )
        return mean.reshape(p, -1) + (design @ trend).T, variance.reshape(p, -1)

    members = ensemble.members(DRAWS)
    means, variances = np.stack(list(in_threads(under, members)), axis=1)
    method = f"{kind} cokriging in a moving neighbourhood"
    if block is not None and study.observation.powers is not None:
        # A curved warp makes the mean of the measurements in a block other than the measurement of its mean.
        sds = np.sqrt([under(members[0], None)[1], variances[0]])
        for a, warp in enumerate(study.transforms):
            point, whole = (warp.forward(warp.moments(means[0, a], sd[a])[0]) for sd in sds)
            means[:, a] += point - whole
        method += ", with a block's mean matched to that of its points"
    return Answer([Cokriged.of(study.conditions.mixture(a, means[:, a], variances[:, a])) for a in range(p)], method)


def _block_design(study: Study, targets: Targets, block: Block) -> np.ndarray:
    """The targets' regressors (n, J), with the cycles averaged over a block's times."""
    waves = 2 * len(study.trend.cycles)
    if not waves:
        return targets.design
    no_covariates = dict.fromkeys(study.trend.covariates, np.zeros(1))
    within = study.trend.design(targets.t[:, None] + np.unique(block.offsets[:, 2]), no_covariates).mean(axis=1)
    return np.hstack([targets.design[:, :-waves], within[:, -waves:]])
