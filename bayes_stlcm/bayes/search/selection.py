"""Choosing the model's structure, where the user gave none, by the Bayesian information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from bayes_stlcm.adaptation.smoothness import looks_smooth
from bayes_stlcm.adaptation.warp_trial import without_warps
from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.model.assembly import assemble
from bayes_stlcm.bayes.model.evidence import ROUNDS, Evidence
from bayes_stlcm.bayes.model.levels import SHARE, Levels
from bayes_stlcm.bayes.model.op import Blueprint
from bayes_stlcm.bayes.model.structure import Scales, default_model, with_cycles, with_separate_matrices
from bayes_stlcm.bayes.priors.given import Given, is_possible
from bayes_stlcm.bayes.search import comparison
from bayes_stlcm.bayes.search.comparison import Comparison, Structure
from bayes_stlcm.bayes.search.posterior import EXPLORING_SHARE, Posterior
from bayes_stlcm.bayes.search.thinning import thinned
from bayes_stlcm.bayes.search.variants import directed, exchanged, other_starts, smoother, wandering, without_layers
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import normalized
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.simulation import model_for
from bayes_stlcm.solvers.choice import choose_solver

MOST_SCALES = 6
STARTS_SHARE = 0.5  # of the search's work, up to which further starts are tried
DIRECTED_SITES = 15  # fewer stations show too few directions
WANDER_VALUES = 50  # of a series, on average; a shorter record has no scale slower than its own two
WANDER_GAIN = 2.0  # nats for each variable, that a first try must give
LEVELS_GAIN = 3.0  # nats. Levels rest on a few stations and on firm priors, so the BIC would overcharge them

_Named = tuple[Posterior, Structure]


@dataclass(frozen=True)
class ModelOptions:
    """What the user says of the model; see ``bayes_stlcm.fit``."""

    model: LCM | None = None
    basics: str = "product-sum"
    scales: int | None = None
    separate: bool = False
    priors: Mapping[str, Given] = field(default_factory=dict)
    engine: str = "auto"
    parts: frozenset[str] = frozenset()

    @property
    def leave_a_choice(self) -> bool:
        """Whether the data may choose the structure."""
        return self.model is None and not self.priors and self.basics == "product-sum"


class Earlier(NamedTuple):
    """A fit with the same options: its ``study``, its ``template``, and central ``values`` of its variables."""

    study: Study
    template: LCM
    values: Mapping[str, np.ndarray]

    def suits(self, study: Study) -> bool:
        """Whether its structure is one that could be chosen for ``study``."""
        before = self.study
        return (
            before.data.variables == study.data.variables
            and before.trend.cycles == study.trend.cycles
            and before.trend.attributes == study.trend.attributes
        )

    def warped_alike(self, study: Study) -> Study:
        """``study`` as first seen, without the learned warps that this fit did without."""
        families = self.study.observation.families
        return without_warps(study, [a for a, family in enumerate(families) if family.warp.learned is None])


class _Candidates:
    """Makes the models of one study, whose priors all take their scales from it."""

    def __init__(self, study: Study, options: ModelOptions, effort: Effort) -> None:
        self.study = study
        self.options = options
        self.effort = effort
        self.scales = Scales.of(study)
        self.levels = Levels.of(study.working) if "levels" in options.parts else Levels()
        self.smoothed = "smoothness" in options.parts and looks_smooth(study.working, study.trend.attributes)
        self.compared: list[Comparison] = []
        effort.allow_for(study.results)

    def template(self, count: int) -> LCM:
        """The user's model, or the default one with ``count`` scales; with any cycles and levels."""
        options = self.options
        data = self.study.working
        if options.model is None:
            model = default_model(data, self.scales, options.basics, count, self.smoothed)
        else:
            model = normalized(model_for(options.model, data))
        model = with_cycles(model, self.study.trend.cycles, self.scales)
        return self.levels.added_to(with_separate_matrices(model) if options.separate else model)

    def assembled(self, pymc_model: pm.Model, template: LCM, study: Study, shared: Evidence | None) -> Blueprint:
        """Add ``template`` to ``pymc_model``, with the ``shared`` likelihood or a new one of ``study``."""

        def evidence(model: LCM, free_periods: bool) -> Evidence:
            if shared is not None:
                return shared
            return Evidence(study, choose_solver(study, model, self.options.engine, free_periods), self.options.parts)

        return assemble(pymc_model, study, template, self.scales, self.options.priors, evidence, self.levels)

    def first(self, pymc_model: pm.Model, study: Study) -> Posterior:
        """The candidate to begin with. As far as the work allows, its mode is sought from several starts."""
        options = self.options
        template = self.template(options.scales or (2 if options.basics == "product-sum" else 1))
        self.assembled(pymc_model, template, study, None)
        found = Posterior(pymc_model, self.effort)
        planned = min((25 * found.size + 400) * found.density.work, EXPLORING_SHARE * self.effort.search_limit)
        self.effort.stage("Choosing the structure", 0.6 if self.effort.quick else 0.18, planned)
        if options.model is None:
            self._try(found, other_starts(template), STARTS_SHARE)
        return found

    def _try(self, found: Posterior, starts: list[LCM], share: float) -> None:
        """Climb from as many of the ``starts`` as this ``share`` of the search's work allows."""
        if not starts:
            return
        found.explore()
        each = _cold_climb(found)
        starts = starts[: found.affordable(share) // each]
        if starts:
            found.reconsider([self._values_of(start, found) for start in starts], 2 * each)

    def _values_of(self, model: LCM, found: Posterior) -> dict[str, np.ndarray]:
        """The free variables' values that give ``model``."""
        evidence = found.density.evidence
        apart = pm.Model(model=None)  # without the user's priors, which may be variables that no other model can hold
        start = assemble(apart, evidence.study, model, self.scales, {}, lambda *_: evidence, self.levels).start
        return {name: start.get(name, value) for name, value in found.blueprint.start.items()}

    def beside(self, best: Posterior, template: LCM, near: bool) -> Posterior:
        """A model with the likelihood of ``best``, so that the two can be compared. It may start ``near`` its mode."""
        evidence = best.density.evidence
        pymc_model = pm.Model(model=None)
        self.assembled(pymc_model, template, evidence.study, evidence)
        other = Posterior(pymc_model, self.effort)
        if near:
            other.borrow_scale(best)
        return other

    def better(self, first: _Named, second: _Named) -> Posterior:
        """The one whose criterion is lower."""
        return self.decided(first, second, _criterion(first[0]) - _criterion(second[0]))

    def decided(self, first: _Named, second: _Named, lead: float) -> Posterior:
        """The ``second`` if it has a ``lead``, else the ``first``. The comparison is noted."""
        (winner, chosen), (loser, rival) = (second, first) if lead > 0 else (first, second)
        found = Comparison(
            chosen=chosen.words,
            rival=rival.words,
            score=float(abs(lead)),
            log_likelihood=float(_log_likelihood(winner) - _log_likelihood(loser)),
            parameters=winner.size - loser.size,
            how=rival.how,
        )
        self.compared.append(found)
        return winner

    def with_wander(self, best: Posterior) -> Posterior:
        """``best``; or, if its criterion is lower, the same with slow swings of each station's own."""
        data = best.density.evidence.study.results
        if "levels" not in self.options.parts or len(data) < WANDER_VALUES * (data.series.max() + 1):
            return best
        slower = wandering(best, WANDER_GAIN * len(data.variables))
        if slower is None:
            return best
        return self.better((best, comparison.STEADY), (self.beside(best, slower, near=True), comparison.WANDERING))

    def levelled(self, best: Posterior) -> Posterior:
        """``best``; or, if that is clearly more likely, the same with the stations' own levels for all variables."""
        # With a matrix for each term, or for one variable, the nugget is as free as these levels.
        if "levels" not in self.options.parts or self.options.separate:
            return best
        plain = self.levels
        joint = Levels.of(self.study.working, joint=True)
        if np.count_nonzero(joint.sd) < 2:
            return best
        self.levels = joint
        other = self.beside(best, joint.added_to(plain.taken_from(best.model(best.climb().centre))), near=True)
        lead = _log_likelihood(other) - _log_likelihood(best) - LEVELS_GAIN
        winner = self.decided((best, comparison.SOME_LEVELS), (other, comparison.JOINT_LEVELS), lead)
        if winner is best:
            self.levels = plain
        return winner

    def chosen(self, best: Posterior) -> Posterior:
        """The best of the structures that the options leave open."""
        if (other_order := exchanged(best.model(best.explore().centre))) is not None:
            best = min(best, self.beside(best, other_order, near=False), key=_criterion)
        if self.options.scales is not None:
            return best
        # A part that the data do not need adds nothing to the maps, and gives the posterior several modes.
        best.explore()
        simpler = self.beside(best, self.template(1), near=False)
        best = self.better((best, comparison.TWO_SCALES), (simpler, comparison.ONE_SCALE))
        if (unlayered := without_layers(best.model(best.climb().centre))) is not None:
            other = self.beside(best, unlayered, near=False)
            best = self.better((best, comparison.LAYERS), (other, comparison.NO_LAYERS))
        self._try(best, smoother(best.model(best.climb().centre)), EXPLORING_SHARE)
        evidence = best.density.evidence
        data = evidence.study.results
        shows_directions = len(data.station_xy) >= DIRECTED_SITES and data.dimension == 2
        if evidence.solver.engine.directional and shows_directions and (stretched := directed(best)) is not None:
            other = self.beside(best, stretched, near=True)
            best = self.better((best, comparison.ISOTROPY), (other, comparison.ANISOTROPY))
        return self.levelled(self.with_wander(best))

    def resumed(self, earlier: Earlier, study: Study) -> Posterior:
        """The ``earlier`` structure for ``study``, to be searched from the earlier values."""
        template = earlier.template
        priors = self.options.priors
        count = len(template.basics)
        given = 0 if self.options.model is None else len(self.options.model.basics)
        if count > given and template.basics[-1].is_level:
            # Joint levels are the ones that any data have, so they stand for those whose B the user has replaced.
            if SHARE in earlier.values or SHARE in priors or f"B_{count}" in priors:
                self.levels = Levels.of(self.study.working, joint=True)
            template = replace(template, basics=template.basics[:-1], coregionalization=template.coregionalization[:-1])
        pymc_model = pm.Model(model=None)
        blueprint = self.assembled(pymc_model, self.levels.added_to(template), study, None)
        shapes = pymc_model.eval_rv_shapes()
        for name, value in earlier.values.items():
            if shapes.get(name) != value.shape:
                continue
            if name not in priors or is_possible(pymc_model[name], value, pymc_model):
                blueprint.start[name] = value
        return Posterior(pymc_model, self.effort)


def build_posterior(
    study: Study,
    options: ModelOptions,
    effort: Effort | None = None,
    into: pm.Model | None = None,
    earlier: Earlier | None = None,
) -> Posterior:
    """The posterior of ``study``, as a model of its own or as part of the model ``into``.

    With an ``earlier`` fit to like data, its structure is kept, and the search starts from its values.
    """
    if options.scales is not None and not 1 <= options.scales <= MOST_SCALES:
        raise InputError(f"scales is {options.scales}. Give 1 to {MOST_SCALES} basics besides the nugget.")
    effort = effort or Effort()
    if earlier is not None and earlier.suits(study):
        if earlier.warped_alike(study) is not study:  # it dropped a warp, or its data needed none
            study = _with_harmless_warps(study, options, effort)
        return _Candidates(study, options, effort).resumed(earlier, study)
    if into is not None and not options.leave_a_choice:
        study = _with_harmless_warps(study, options, effort)
        return _Candidates(study, options, effort).first(into, study)
    candidates, part, best = _begun(study, options, effort)
    if not options.leave_a_choice:
        return best
    study = candidates.study
    best = candidates.chosen(best)
    best.blueprint.compared = candidates.compared
    if into is None and part is study:
        return best

    values = best.density.values(best.explore().centre)
    shared = best.density.evidence if part is study else None
    pymc_model = into or pm.Model(model=None)
    blueprint = candidates.assembled(pymc_model, best.blueprint.template, shared.study if shared else study, shared)
    blueprint.start = values
    blueprint.compared = candidates.compared
    whole = Posterior(pymc_model, candidates.effort)
    whole.borrow_scale(best, np.sqrt(len(part.results) / len(study.results)))
    whole.effort.stage("Adapting to all the data", 0.7 if whole.effort.quick else 0.22, 150 * whole.density.work)
    return whole


def _begun(study: Study, options: ModelOptions, effort: Effort) -> tuple[_Candidates, Study, Posterior]:
    """The candidates, the part of the study that they are tried on, and the first of them.

    If that shows a learned warp to harm the maps, they begin again without it.
    """
    candidates = _Candidates(study, options, effort)
    part = thinned(study, options.parts) if options.leave_a_choice else study
    first = candidates.first(pm.Model(model=None), part)
    if study.observation.powers is None or "power" in options.priors:
        return candidates, part, first
    x = first.explore().centre
    harmful = first.density.evidence.harmful_warps(first.model(x), first.density.tables(x).coefficients)
    return _begun(without_warps(study, harmful), options, effort) if harmful else (candidates, part, first)


def _with_harmless_warps(study: Study, options: ModelOptions, effort: Effort) -> Study:
    """``study`` after a trial of its warps in a model apart, which cannot hold the variables of the user's priors."""
    if study.observation.powers is None or "power" in options.priors:
        return study
    return _begun(study, replace(options, priors={}), effort)[0].study


def rebuilt_posterior(first_seen: Study, options: ModelOptions, effort: Effort, fitted: Earlier) -> Posterior:
    """The posterior of a ``fitted`` study, whose priors took their scales from it as it was ``first_seen``."""
    posterior = _Candidates(fitted.warped_alike(first_seen), options, effort).resumed(fitted, fitted.study)
    posterior.density.evidence = posterior.density.evidence.held(fitted.study)
    return posterior


def reweighed_posterior(first_seen: Study, options: ModelOptions, effort: Effort, fitted: Earlier) -> Posterior:
    """The same under the other priors of ``options``. Faults, tails and noise stay as they were judged.

    The Gaussian values that stand for non-detects and the like depend on the parameters, and so follow the new mode.
    """
    posterior = _Candidates(fitted.warped_alike(first_seen), options, effort).resumed(fitted, fitted.study)
    after_judging = max(rounds.stop for rounds in ROUNDS.values())
    posterior.density.evidence = replace(posterior.density.evidence, rounds=after_judging)
    return posterior


def _cold_climb(posterior: Posterior) -> int:
    """The gradients that a climb from afar usually takes."""
    return 3 * posterior.size + 60


def _log_likelihood(posterior: Posterior) -> float:
    """At the mode, with the likelihood as it stands."""
    tables = posterior.density.tables(posterior.climb().centre)
    return posterior.density.evidence(tables, False)[0]


def _criterion(posterior: Posterior) -> float:
    """Half the BIC: d log(n) / 2 − the log likelihood at the mode."""
    n = len(posterior.density.evidence.study.results)
    return posterior.size * np.log(n) / 2 - _log_likelihood(posterior)
