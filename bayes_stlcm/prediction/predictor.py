"""From the Gaussian field, as it is cokriged, to predictions of measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.scale import Scale, deviates_in_space, deviates_in_time
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import in_threads, runs_in_cache
from bayes_stlcm.prediction.autoregression import Autoregression
from bayes_stlcm.prediction.factorial import in_words
from bayes_stlcm.prediction.known import Known
from bayes_stlcm.prediction.prediction import MixtureRule, Prediction
from bayes_stlcm.prediction.predictive import Predictive
from bayes_stlcm.solvers.conditioned import Answer, Cokriged, Conditioned
from bayes_stlcm.solvers.lattice.departures import Departures
from bayes_stlcm.solvers.problem import Ensemble, Targets
from bayes_stlcm.solvers.solver import Solver

MEASURING = 99  # keeps the random numbers of the measurements apart from the solvers'


class _Field(NamedTuple):
    """One of the field's variables at n targets, and the ``errors`` that turn it into the values of measurements.

    ``between`` (n,) is the variance that is due to the parameters.
    """

    mixture: Mixture
    errors: Errors
    between: np.ndarray


@dataclass(frozen=True)
class Predictor:
    """A fit as far as predictions need it.

    If ``autoregressive``, forecasts also learn from the model's past errors.
    """

    ensemble: Ensemble
    study: Study
    solver: Solver
    scale: Scale | None = None
    departures: Departures | None = None
    mixture: MixtureRule = "crossed"
    autoregressive: bool = False

    @cached_property
    def conditioned(self) -> Conditioned:
        """The field given the data. It keeps its solves, for every later question."""
        return self.solver.condition(self.ensemble, self.study.conditions, self.departures)

    @property
    def bytes_per_value(self) -> float:
        """About the memory that one variable at one target takes while it is predicted."""
        return 400.0 + 8 * self.conditioned.maps

    # The ways out

    def at(self, targets: Targets) -> Prediction:
        """The measurements at the ``targets``."""
        answer = self.conditioned.moments(targets)
        prediction = self._measured(answer, targets)
        cokriged = [field.mixture for field in answer.fields]
        return replace(prediction, draws=partial(self._draws, targets, cokriged, prediction.variables))

    def part_at(self, targets: Targets, basics: tuple[int, ...]) -> Prediction:
        """The part of the field that belongs to the ``basics``, for each of its variables. Nothing measures it."""
        no_trend = np.zeros((targets.t.size, len(self.study.trend.names)))
        targets = replace(targets, basics=basics, design=no_trend)
        answer = self.conditioned.moments(targets)
        variables = [Predictive.of_mixture(self._mixture(field)) for field in answer.fields]
        words = [f"factorial cokriging of {in_words(basics)}, with a mean of 0 on the working scale", answer.method]
        method = self._method(words, answer, scaled=False)
        between = [field.between for field in answer.fields]
        return Prediction(variables, between, method, partial(self.conditioned.draws, targets))

    def around(self, answer: Answer, targets: Targets, points: bool) -> Prediction:
        """The prediction that a moving neighbourhood's ``answer`` makes, of ``points`` or of blocks."""
        return self._measured(answer, targets if points else replace(targets, noise=False))

    def leave_out(self, unit: str) -> Prediction:
        """Each variable's results, in their order, without their own "value", "series" or "station"."""
        study, results = self.study, self.study.results
        if unit not in ("value", "series", "station"):
            raise InputError(f"Cannot leave out {unit!r}. Use value, series or station.")
        if unit == "station" and len(results.station_xy) < 2:
            raise InputError("There is one station, so none can be left out. Leave out values or future times.")
        answer = self.conditioned.leave_out(unit)
        new = unit != "value"
        fields, columns = [], []
        for k, (family, rows, part) in enumerate(study.by_field()):
            errors = self._errors(k, results.t[rows], new, results.site[rows])
            errors = replace(errors, stated=study.stated_noise[rows], tail=family.tail)
            if new:  # the solver knew the series' own noise, which would not be known either
                errors = replace(errors, noise=study.observation.noise.typical(k) - study.series_noise[rows])
            mixture = self._mixture(answer.fields[k])
            fields.append(_Field(mixture, self._by_level(k, errors, mixture, new), answer.fields[k].between))
            columns.append(part.column)
        variables = [
            Predictive(family, self._latent(fields, a, columns[a]), np.full(columns[a].size, np.nan))
            for a, family in enumerate(study.observation.families)
        ]
        between = [field.between for field in fields[: len(variables)]]
        return Prediction(variables, between, self._method([answer.method], answer))

    # The field

    def _mixture(self, cokriged: Cokriged) -> Mixture:
        return cokriged.mixture.matched() if self.mixture == "gaussian" else cokriged.mixture

    @cached_property
    def _autoregressions(self) -> list[Autoregression | None]:
        """For each of the field's variables, if it is a regular series of instants."""
        study = self.study
        residuals = study.conditions.less(self.ensemble.central.detrended(study.conditions)[1])
        return [
            None
            if k in study.support.variables
            else Autoregression.learn(self.ensemble.centre, study.results, residuals, k, study.trend.cycles)
            for k in range(len(study.transforms))
        ]

    def _ahead(self, k: int, t: np.ndarray) -> Autoregression | None:
        """The autoregression of the field's variable ``k``, if any of the times ``t`` needs it."""
        needed = self.autoregressive and np.any(t > self.study.results.t.max())
        return self._autoregressions[k] if needed else None

    # Its measurement

    def _new(self, k: int, targets: Targets) -> np.ndarray:
        """Where a target (n,) is at no site of the field's variable ``k``."""
        results = self.study.results
        places, place = targets.places
        return ~np.isin(results.sites_at(places), results.site[results.variable == k])[place]

    def _errors(self, k: int, t: np.ndarray, new: np.ndarray | bool, without: np.ndarray | None = None) -> Errors:
        """Their size at the times ``t``, at places that are ``new`` or not, as known ``without`` some sites."""
        errors = replace(Errors.none(t.size), paired=self.mixture == "paired")
        if self.scale is None:
            return errors
        factor, doubt = self.scale.at(k, t, new, without)
        return replace(errors, factor=factor, doubt=doubt, spell=self.scale.at(k, t, False, without).factor)

    def _by_level(self, k: int, errors: Errors, field: Mixture, new: np.ndarray | bool) -> Errors:
        return errors if self.scale is None else self.scale.by_level_of(k).applied(errors, field, new)

    def _field(self, cokriged: Cokriged, targets: Targets, k: int, rows: np.ndarray) -> _Field:
        """The field's variable ``k``, of which some values are the very results in these ``rows`` (n,)."""
        study = self.study
        family = study.observation.fields[k]
        mixture, between = self._mixture(cokriged), cokriged.between
        new = self._new(k, targets)
        errors = self._errors(k, targets.t, new)
        if targets.noise:
            places, place = targets.places
            noise = study.observation.noise.at(places, np.full(len(places), k))[place]
            errors = replace(errors, noise=noise, tail=family.tail)
        if autoregression := self._ahead(k, targets.t):
            shift, widening = autoregression.at(targets.t)
            mixture = mixture.shifted(shift)
            errors = replace(errors, factor=errors.factor * widening)
        errors = self._by_level(k, errors, mixture, new)
        if cokriged.gap_doubt is not None:
            errors = errors.included(cokriged.gap_doubt)
        exact = rows >= 0
        if family.gaussian and exact.any():
            mixture = mixture.replaced(exact, study.plain[rows], np.zeros(exact.size))
            errors = errors.without(exact)
            between = between * ~exact
        return _Field(mixture, errors, between)

    def _latent(self, fields: list[_Field], a: int, column: np.ndarray) -> Latent:
        """What lies behind the measurements of variable ``a``."""
        behind = [fields[k] for k in self.study.observation.fields_of(a)]
        return Latent(tuple(field.mixture for field in behind), column, tuple(field.errors for field in behind))

    def _measured(self, answer: Answer, targets: Targets) -> Prediction:
        """The measurements at the ``targets``, from the field there."""
        study = self.study
        known = Known.at(study, targets)
        fields = [self._field(field, targets, k, known.rows[k]) for k, field in enumerate(answer.fields)]
        white = np.diag(white_part(self.ensemble.centre))
        words = [answer.method]
        variables = []
        for a, family in enumerate(study.observation.families):
            column = targets.columns.get(family.column or "", np.broadcast_to(np.nan, targets.t.size))
            if isinstance(family, Continuous) and family.column in targets.columns:
                # The size of a known error on the working scale depends on the value, which is not known here.
                stated = family.stated_variance_near(fields[a].mixture.working.mean, column)
                fields[a] = fields[a]._replace(errors=replace(fields[a].errors, stated=stated))
            elif family.column and family.column not in targets.columns:
                words.append(f"{study.data.variables[a]} {family.without_column}")
            family = family if targets.noise else family.noiseless(float(white[a]))
            bounds = None if known.bounds is None else known.bounds[a]
            variables.append(Predictive(family, self._latent(fields, a, column), known.measured[a], bounds))
        if any(self._ahead(k, targets.t) for k in range(len(fields))):
            words.append("forecasts corrected by an autoregression of the network's mean")
        return Prediction(variables, [field.between for field in fields[: len(variables)]], self._method(words, answer))

    def _method(self, words: list[str], answer: Answer, scaled: bool = True) -> str:
        """The ``words``, and then those for the mixture and for the approximations of the measurement."""
        study = self.study
        sound = study.fault == Fault.NONE
        propagated = {
            "limits": np.any(sound & (study.side != 0)),
            "wild values": any(family.tail for family in study.observation.families),
            "counts and yes or no": not all(family.gaussian for family in study.observation.families),
        }
        words = list(words)
        if (draws := len(answer.fields[0].mixture)) > 1:
            mixture = f"the mixture of {draws} draws"
            words.append(f"a Gaussian matched to {mixture}" if self.mixture == "gaussian" else mixture)
        if any(propagated.values()):
            words.append(f"{', '.join(what for what in propagated if propagated[what])} by expectation propagation")
        if self.scale is not None and scaled:
            words.append("errors scaled as the stations show")
        return "; ".join(words)

    # Joint draws

    def _draws(
        self, targets: Targets, cokriged: list[Mixture], variables: list[Predictive], count: int, seed: int
    ) -> Iterator[np.ndarray]:
        """Draws (p, n) of the ``variables``. Their Gaussian errors are the field's, about its ``cokriged`` mean."""
        centres = np.stack([mixture.working.mean for mixture in cokriged])
        new = [self._new(k, targets) for k in range(len(centres))]
        tile = targets.tile.number if targets.tile else 0
        fields_of = self.study.observation.fields_of
        parts = [(run, [variable.take(run) for variable in variables]) for run in runs_in_cache(targets.t.size)]

        def measured(numbered: tuple[int, np.ndarray]) -> np.ndarray:
            i, field = numbered
            in_all_tiles = np.random.default_rng([seed, i, MEASURING, 0])
            deviates = [self._deviates(k, targets, new[k], in_all_tiles) for k in range(len(centres))]
            rng = np.random.default_rng([seed, i, MEASURING, 1 + tile])
            draw = np.empty((len(variables), targets.t.size))
            for run, in_run in parts:
                errors = field[:, run] - centres[:, run]
                for a, variable in enumerate(in_run):
                    draw[a, run] = variable.drawn(errors[fields_of(a)], [deviates[k][run] for k in fields_of(a)], rng)
            return draw

        return in_threads(measured, enumerate(self.conditioned.draws(targets, count, seed)))

    def _deviates(self, k: int, targets: Targets, new: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Standard normals (n,) for the errors' size. It lasts as spells do, and in part stays with a ``new`` place."""
        times, time = targets.times
        if self.scale is None and self.departures is None:
            return np.zeros(time.size)
        if self.scale is None:
            return deviates_in_time(times, self.study.results.step, rng)[time]
        in_time = deviates_in_time(times, self.scale.memory[k], rng)[time]
        if not self.scale.place_share(k):
            return in_time
        places, place = targets.places
        in_space = deviates_in_space(places, self.study.results.spacing, rng)[place]
        share = self.scale.place_share(k)
        return np.where(new, np.sqrt(1 - share) * in_time + np.sqrt(share) * in_space, in_time)
