"""Choosing the model's structure, where the user gave none, by the Bayesian information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm

from bayes_stlcm.adaptation.start import with_other_data
from bayes_stlcm.bayes.model.assembly import assemble
from bayes_stlcm.bayes.model.evidence import Evidence
from bayes_stlcm.bayes.model.levels import Levels
from bayes_stlcm.bayes.model.op import Blueprint
from bayes_stlcm.bayes.model.structure import Scales, default_model, with_cycles, with_separate_matrices
from bayes_stlcm.bayes.priors.given import Given
from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Marginal, Ranged
from bayes_stlcm.covariance.parameters import normalized, with_parameters
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.simulation import model_for
from bayes_stlcm.solvers.choice import choose_solver

MOST_SCALES = 6
SECOND_START_WORK = 2e9  # engines that cost less than this also climb from other starts
SEARCHED_SERIES = 90
TIED = 0.1  # time ranges that differ by a smaller share have met
DIRECTED_SITES = 15  # fewer stations show too few directions
LEVELS_GAIN = 3.0  # nats. Levels rest on a few stations and on firm priors, so the BIC would overcharge them


@dataclass(frozen=True)
class Structure:
    """The user's wishes for the model; see ``bayes_stlcm.fit``."""

    model: LCM | None = None
    basics: str = "product-sum"
    scales: int | None = None
    separate: bool = False
    priors: Mapping[str, Given] = field(default_factory=dict)
    engine: str = "auto"
    parts: frozenset[str] = frozenset()


class _Builder:
    """Makes the candidates for one study. They share a likelihood, so that they can be compared."""

    def __init__(self, study: Study, wishes: Structure, progress: Progress) -> None:
        self.study, self.wishes, self.progress, self.sizes = study, wishes, progress, Scales.of(study)
        self.levels = Levels.of(study.working) if "levels" in wishes.parts else Levels()

    def template(self, count: int) -> LCM:
        wishes, data = self.wishes, self.study.working
        given = wishes.model
        model = (
            default_model(data, self.sizes, wishes.basics, count, "smoothness" in wishes.parts)
            if given is None
            else normalized(model_for(given, data))
        )
        model = with_cycles(model, self.study.trend.cycles, self.sizes)
        return self.levels.added_to(with_separate_matrices(model) if wishes.separate else model)

    def add(self, pymc_model: pm.Model, template: LCM, shared: Evidence | None) -> Blueprint:
        wishes = self.wishes

        def evidence(model: LCM, free_periods: bool) -> Evidence:
            return shared or Evidence(
                self.study, choose_solver(self.study, model, wishes.engine, free_periods), wishes.parts
            )

        priors = {**self.levels.priors(template), **wishes.priors}
        return assemble(pymc_model, shared.study if shared else self.study, template, self.sizes, priors, evidence)

    def searched(self, pymc_model: pm.Model, template: LCM) -> Posterior:
        """The first candidate. Where that is cheap, its mode is sought from several starts."""
        blueprint = self.add(pymc_model, template, None)
        found, work = Posterior(pymc_model, self.progress), blueprint.evidence.solver.engine.work
        self.progress.stage("Choosing the structure", 0.2, 40 * found.start.size + 600)
        if self.wishes.model is None and work < SECOND_START_WORK and (starts := _other_starts(blueprint.start)):
            found.reconsider(starts[: 4 if work < SECOND_START_WORK / 20 else 2])
        return found

    def rival(self, best: Posterior, template: LCM) -> Posterior:
        """The better of ``best`` and a model with this structure."""
        return min(best, self._beside(best, template), key=_criterion)

    def levelled(self, best: Posterior) -> Posterior:
        """``best``; or, if that is clearly more likely, the same with the stations' own levels for all variables."""
        # With a matrix for each term, or for one variable, the nugget is as free as these levels.
        if "levels" not in self.wishes.parts or self.wishes.separate:
            return best
        plain, joint = self.levels, Levels.of(self.study.working, joint=True)
        if np.count_nonzero(joint.sd) < 2:
            return best
        self.levels = joint
        other = self._beside(best, joint.added_to(plain.taken_from(best.model(best.climb().centre))))
        if _likelihood(other) > _likelihood(best) + LEVELS_GAIN:
            return other
        self.levels = plain
        return best

    def _beside(self, best: Posterior, template: LCM) -> Posterior:
        self.add(pymc_model := pm.Model(model=None), template, best.density.evidence)
        return Posterior(pymc_model, self.progress)


def build_posterior(
    study: Study, wishes: Structure, progress: Progress | None = None, into: pm.Model | None = None
) -> Posterior:
    """The posterior of ``study``, as a model of its own or as part of the model ``into``."""
    if wishes.scales is not None and not 1 <= wishes.scales <= MOST_SCALES:
        raise InputError(f"scales is {wishes.scales}. Give 1 to {MOST_SCALES} basics besides the nugget.")
    builder = _Builder(study, wishes, progress or Progress(False))
    template = builder.template(wishes.scales or (2 if wishes.basics == "product-sum" else 1))
    if wishes.model is not None or wishes.priors or wishes.basics != "product-sum":
        return builder.searched(into or pm.Model(model=None), template)
    builder.study = _thinned(study, wishes.parts)
    best = _chosen(builder, builder.searched(pm.Model(model=None), template))
    thinned, builder.study = builder.study is not study, study
    if into is None and not thinned:
        return best
    mode, pymc_model = best.explore(), into or pm.Model(model=None)
    blueprint = builder.add(pymc_model, best.blueprint.template, None if thinned else best.density.evidence)
    blueprint.start = best.density.values(mode.centre)
    whole = Posterior(pymc_model, builder.progress)
    if whole.start.size == mode.centre.size:
        whole.mode = mode
    return whole


def _thinned(study: Study, parts: frozenset[str]) -> Study:
    """For a large network, some of its stations: they show the structure at a small share of the cost."""
    data, lattice = study.data, study.data.lattice
    if lattice is None or lattice.shape[0] < 1.5 * SEARCHED_SERIES or lattice.t.size < 20:
        return study
    holds = np.zeros((len(data.variables), len(data.xy)), dtype=bool)
    holds[data.variable, data.site] = True
    # Dealt in order of the variables that they measure, so that each keeps its share.
    order = np.lexsort([np.random.default_rng(0).permutation(len(data.xy)), *holds])
    kept = order[:: round(lattice.shape[0] / SEARCHED_SERIES)]
    if holds[:, kept].sum(axis=1).min() < 3:
        return study
    whole, side = data.joined()
    rows = np.isin(whole.site, kept)
    return with_other_data(study, whole.subset(rows).censor(side[rows]), parts)


def _chosen(builder: _Builder, best: Posterior) -> Posterior:
    """The best of the structures that the wishes leave open."""
    data, scales = builder.study.results, builder.wishes.scales
    if scales != 1 and (exchanged := _exchanged(best)) is not None:
        best = builder.rival(best, exchanged)
    if scales is not None:
        return best
    # A part that the data do not need adds nothing to the maps, and gives the posterior several modes.
    best.explore()
    best = builder.rival(best, builder.template(1))
    directional = (
        best.density.evidence.solver.engine.directional and len(data.xy) >= DIRECTED_SITES and data.dimension == 2
    )
    if directional and (directed := _directed(best)):
        best = builder.rival(best, directed)
    return builder.levelled(best)


def _other_starts(start: dict[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """For two scales: the faster may be the wider one or much faster, and a climb seldom finds its way across."""
    if not {"time_gap_3", "space_range_2", "space_range_3"} <= start.keys():
        return []
    crossed, apart = (
        {f"space_range_{a}": start[f"space_range_{b}"] for a, b in ("23", "32")},
        {"time_gap_3": 6 * start["time_gap_3"]},
    )
    return [start | crossed, start, start | apart, start | crossed | apart]


def _likelihood(posterior: Posterior) -> float:
    """Its logarithm at the mode, with the likelihood as it stands."""
    x, density = posterior.climb().centre, posterior.density
    return density.evidence(density.tables(x), False)[0]


def _criterion(posterior: Posterior) -> float:
    """Half the BIC at the mode."""
    return posterior.start.size / 2 * np.log(len(posterior.density.evidence.study.results)) - _likelihood(posterior)


def _exchanged(posterior: Posterior) -> LCM | None:
    """The model at the mode with two scales exchanged, if the climb stopped where their time ranges meet.

    The prior keeps the scales in order of those ranges, so a climb cannot take one past the other.
    """
    values = posterior.density.values(posterior.explore().centre)
    gaps = {int(name.rsplit("_", 1)[1]): float(gap) for name, gap in values.items() if name.startswith("time_gap")}
    if min(gaps.values(), default=np.inf) > TIED:
        return None
    j = min(gaps, key=gaps.__getitem__)
    between = (values.get(f"time_range_{j - 2}", 0) + values[f"time_range_{j - 1}"]) / 2
    fitted = with_parameters(posterior.blueprint.template, values | {f"time_range_{j}": between})
    basics, matrices = list(fitted.basics), list(fitted.coregionalization)
    for parts in (basics, matrices):
        parts.insert(j - 2, parts.pop(j - 1))
    return replace(fitted, basics=basics, coregionalization=matrices)


def _directed(posterior: Posterior) -> LCM | None:
    """The model at the mode with a slight anisotropy along the best of six directions, if any is a gain."""
    x, evidence = posterior.explore().centre, posterior.density.evidence
    fitted, lags, coefficients = (
        posterior.model(x),
        evidence.solver.engine.lags,
        posterior.density.tables(x).coefficients,
    )

    def stretched(ratio: float, angle: float) -> LCM:
        def turned(basic: Basic) -> ProductSum:
            assert isinstance(basic, ProductSum)
            space = (
                replace(s, range=s.range / ratio**0.5, ratio=ratio, angle=angle) if isinstance(s, Ranged) else s
                for s in basic.space.structures
            )
            return replace(basic, space=Marginal(tuple(space)))

        return replace(fitted, basics=[turned(basic) for basic in fitted.basics])

    def logp(model: LCM) -> float:
        return evidence(lags.tables(model.terms(lags.reach), coefficients), False)[0]

    gains = {angle: logp(stretched(0.9, angle)) for angle in np.arange(0.0, 180, 30).tolist()}
    angle = max(gains, key=gains.__getitem__)
    return stretched(0.9, angle) if gains[angle] - logp(fitted) > 1 else None
