"""From a solver's Gaussian cokriging to predictions of measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import repeat

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.scale import Scale, deviates_in_space, deviates_in_time
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.autoregression import Autoregression
from bayes_stlcm.prediction.prediction import FieldDraw, FieldPrediction, Measuring, MixtureRule, Prediction
from bayes_stlcm.solvers.lattice.departures import Departures
from bayes_stlcm.solvers.problem import Components, Ensemble, Targets
from bayes_stlcm.solvers.solver import Filled, Solver

MEASURING = 99  # keeps the random numbers of the measurements apart from the solvers'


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

    # The ways out

    def at(self, targets: Targets, wanted: np.ndarray | bool = True, joint: bool = False) -> Prediction:
        """The ``wanted`` (p, n) values at the targets; the others are arbitrary. Draws need ``joint``."""
        study = self.study
        made = self._made(targets)
        filled = self._filled(targets)
        cokriged = np.ones(targets.t.size, dtype=bool)
        if filled is not None:
            unknown = ~filled.covered & (made < 0)
            cokriged = (unknown[: len(study.data.variables)] & wanted).any(axis=0)
            cokriged |= joint and cokriged.any()
        components = self._cokriged(targets, np.flatnonzero(cokriged))
        prediction = self._measured(components, targets, made, filled)
        centres = None
        if joint and cokriged.any():
            centres = [self._mixture(components, k).working.mean for k in range(len(made))]
        return replace(prediction, field_draws=partial(self._field_draws, targets, centres, filled))

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n) of the measurements at the ``targets``, in the user's units."""
        return self.at(targets, joint=True).draws(count, seed)

    def around(self, components: Components, targets: Targets, points: bool) -> Prediction:
        """The prediction that a moving neighbourhood's components make, of ``points`` or of blocks."""
        if points:
            return self._measured(components, targets, self._made(targets))
        return self._measured(components, replace(targets, noise=False), np.full(components.mean.shape[1:], -1))

    def leave_out(self, unit: str) -> Prediction:
        """Each variable's results, in their order, without their own "value", "series" or "station"."""
        study, results = self.study, self.study.results
        if unit not in ("value", "series", "station"):
            raise InputError(f"Cannot leave out {unit!r}. Use value, series or station.")
        if unit == "station" and len(results.xy) < 2:
            raise InputError("There is one station, so none can be left out. Leave out values or future times.")
        components = self.solver.leave_out(self.ensemble, study.conditions, unit)
        new = unit != "value"
        fields, measuring = [], []
        for k, (family, rows, part) in enumerate(study.by_field()):
            errors = self._errors(k, results.t[rows], new, results.site[rows])
            errors = replace(errors, stated=study.stated_noise[rows], tail=family.tail)
            if new:  # the solver knew the series' own noise, which would not be known either
                errors = replace(errors, noise=study.observation.noise.typical(k) - study.series_noise[rows])
            fields.append(FieldPrediction(self._mixture(components, k, rows), errors))
            if k < len(study.data.variables):
                unmeasured = np.full(rows.size, np.nan)
                measuring.append(Measuring(family, study.observation.fields_of(k), part.column, unmeasured))
        size = len(results) // len(fields)
        return self._described(Prediction(fields, measuring, components.method, size, self.mixture), components)

    # The field

    def _cokriged(self, targets: Targets, rows: np.ndarray) -> Components:
        """Arrays (·, fields, n), which are right at the targets ``rows`` and arbitrary at the others."""
        n = targets.t.size
        if not rows.size:
            nothing = np.zeros((1, len(self.study.transforms), n))
            return Components(nothing, nothing, None, "")
        if rows.size == n:
            return self.solver.cokrige(self.ensemble, self.study.conditions, targets)
        found = self.solver.cokrige(self.ensemble, self.study.conditions, targets.take(rows))
        nearest = np.searchsorted(rows, np.arange(n)).clip(max=rows.size - 1)
        return found._replace(mean=found.mean[..., nearest], variance=found.variance[..., nearest])

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The posterior mean (J, fields) of the trend's."""
        assert self.ensemble.coefficients is not None
        return self.ensemble.coefficients.mean(axis=0)

    def _filled(self, targets: Targets) -> Filled | None:
        """The targets in the stations' own record, trend included, if the solver has a better way for them."""
        if self.ensemble.coefficients is None or not self.ensemble.draw:
            return None
        residuals = self.study.conditions.less(self._coefficients)
        filled = self.solver.fill(self.ensemble.centre, residuals, targets, self.departures)
        if filled is None:
            return None
        return filled._replace(mean=filled.mean + (targets.design @ self._coefficients).T[filled.covered])

    def _mixture(self, components: Components, k: int, rows: np.ndarray | None = None) -> Mixture:
        """The field's variable ``k``: its part of arrays (·, fields, n), or these ``rows`` of arrays (·, n)."""
        index = k if rows is None else rows
        powers = None if components.powers is None else components.powers[:, k]
        return Mixture.of(self.study.transforms[k], components.mean[:, index], components.variance[:, index], powers)

    @cached_property
    def _autoregressions(self) -> list[Autoregression | None]:
        """For each of the field's variables, if it is a regular series of instants."""
        study = self.study
        residuals = study.conditions.less(self._coefficients)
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

    def _made(self, targets: Targets) -> np.ndarray:
        """``made``, unless cokriging itself returns exact values."""
        if self.study.conditions.observed.noise.any() or self.departures or self.scale:
            return self.made(targets)
        return np.full((len(self.study.results.variables), targets.t.size), -1)

    def made(self, targets: Targets) -> np.ndarray:
        """For each value (fields, n) at the targets, the row of the result that is that very measurement, or −1.

        A suspect is not, nor a result with a known error, nor one whose place another station shares.
        """
        study, results = self.study, self.study.results
        made = np.full((len(results.variables), targets.t.size), -1)
        if not targets.noise:
            return made
        certain = (study.fault == Fault.NONE) & ~study.censored & (study.stated_noise == 0)
        certain &= ~results.shared[results.site]
        certain &= targets.means | ~study.support.averaged(results.variable)
        certain &= np.isin(results.xy @ [1, 1j], targets.places[0][:, :2] @ [1, 1j])[results.site]
        rows = np.flatnonzero(certain)
        if rows.size:
            xy = results.xy[results.site[rows]]
            known = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "t": results.t[rows], "row": rows})
            met = known.merge(
                pd.DataFrame({"x": targets.xy[:, 0], "y": targets.xy[:, 1], "t": targets.t}).reset_index()
            )
            made[results.variable[met["row"]], met["index"]] = met["row"]
        return made

    def _new(self, k: int, targets: Targets) -> np.ndarray:
        """Where a target (n,) is at no station of the field's variable ``k``."""
        results = self.study.results
        places, place = targets.places
        stations = results.xy[np.unique(results.site[results.variable == k])]
        return ~np.isin(places[:, :2] @ [1, 1j], stations @ [1, 1j])[place]

    def _errors(self, k: int, t: np.ndarray, new: np.ndarray | bool, without: np.ndarray | None = None) -> Errors:
        """Their size at the times ``t``, at places that are ``new`` or not, as known ``without`` some sites."""
        errors = Errors.none(t.size)
        if self.scale is None:
            return errors
        factor, doubt = self.scale.at(k, t, new, without)
        return replace(errors, factor=factor, doubt=doubt, spell=self.scale.at(k, t, False, without).factor)

    def _field(
        self, components: Components, targets: Targets, k: int, made: np.ndarray, filled: Filled | None
    ) -> FieldPrediction:
        """The field's variable ``k``: as cokriged, ahead of the record, in its gaps, and where it was measured."""
        study = self.study
        mixture = self._mixture(components, k)
        errors = self._errors(k, targets.t, self._new(k, targets))
        if targets.noise:
            places, place = targets.places
            noise = study.observation.noise.at(places, np.full(len(places), k))[place]
            errors = replace(errors, noise=noise, tail=study.observation.fields[k].tail)
        if autoregression := self._ahead(k, targets.t):
            shift, widening = autoregression.at(targets.t)
            mixture = mixture.centred()
            mixture = replace(mixture, location=mixture.location + shift)
            errors = replace(errors, factor=errors.factor * widening)
        if filled is not None:
            # The record's own predictions hold its series' noise and scale already.
            covered = filled.covered[k]
            mean, variance, doubt = np.zeros((3, *filled.covered.shape))
            mean[filled.covered], variance[filled.covered], doubt[filled.covered] = filled[1:4]
            mixture = mixture.replaced(covered, mean[k], variance[k])
            errors = replace(
                errors,
                noise=np.where(covered, 0, errors.noise),
                factor=np.where(covered, 1, errors.factor),
                doubt=np.where(covered, doubt[k], errors.doubt),
            )
        if study.observation.fields[k].gaussian:
            exact = made[k] >= 0
            mixture = mixture.replaced(exact, study.plain[made[k]], np.zeros(exact.size))
            errors = errors.without(exact)
        return FieldPrediction(mixture, errors)

    def _measured(
        self, components: Components, targets: Targets, made: np.ndarray, filled: Filled | None = None
    ) -> Prediction:
        """The measurements at the ``targets``, from the field's ``components``."""
        study = self.study
        fields = [self._field(components, targets, k, made, filled) for k in range(len(made))]
        white = np.diag(white_part(self.ensemble.centre))
        words = [components.method, filled.method if filled else ""]
        measuring = []
        for a, family in enumerate(study.observation.families):
            column = targets.columns.get(family.column or "", np.full(targets.t.size, np.nan))
            measured = np.where(made[a] >= 0, study.results.values[made[a]], np.nan)
            if isinstance(family, Continuous) and family.column in targets.columns:
                # The size of a known error on the working scale depends on the value, which is not known here.
                stated = family.stated_variance_near(fields[a].mixture.working.mean, column)
                fields[a] = fields[a]._replace(errors=replace(fields[a].errors, stated=stated))
            elif family.column and family.column not in targets.columns:
                words.append(f"{study.data.variables[a]} {family.without_column}")
            family = family if targets.noise else family.noiseless(float(white[a]))
            measuring.append(Measuring(family, study.observation.fields_of(a), column, measured))
        if any(self._ahead(k, targets.t) for k in range(len(made))):
            words.append("forecasts corrected by an autoregression of the network's mean")
        return self._described(
            Prediction(fields, measuring, "; ".join(filter(None, words)), targets.size, self.mixture), components
        )

    def _described(self, prediction: Prediction, components: Components) -> Prediction:
        """``prediction`` with the approximations of the measurement named in its method."""
        study = self.study
        sound = study.fault == Fault.NONE
        propagated = {
            "limits": np.any(sound & (study.side != 0)),
            "wild values": any(family.tail for family in study.observation.families),
            "counts and yes or no": not all(family.gaussian for family in study.observation.families),
        }
        words = [prediction.described(len(components.mean)).method]
        if any(propagated.values()):
            words.append(f"{', '.join(what for what in propagated if propagated[what])} by expectation propagation")
        if self.scale is not None:
            words.append("errors scaled as the stations show")
        return replace(prediction, method="; ".join(words))

    # Joint draws

    def _field_draws(
        self, targets: Targets, centres: list[np.ndarray] | None, filled: Filled | None, count: int, seed: int
    ) -> Iterator[FieldDraw]:
        """Draws of the Gaussian errors: about the cokriged ``centres``, and for the record's gaps from the record."""
        shape = len(self.study.transforms), targets.t.size
        cokriged = repeat(None, count) if centres is None else self._cokriged_draws(targets, count, seed)
        gaps = repeat(None) if filled is None else filled.deviations(count, np.random.default_rng(seed))
        new = [self._new(k, targets) for k in range(shape[0])]
        tile = targets.tile.number if targets.tile else 0
        for i, (draw, deviation) in enumerate(zip(cokriged, gaps, strict=False)):
            errors = np.zeros(shape) if draw is None else draw - centres
            if filled is not None:
                errors[filled.covered] = deviation
            in_all_tiles = np.random.default_rng([seed, i, MEASURING, 0])
            deviates = [self._deviates(k, targets, new[k], in_all_tiles) for k in range(shape[0])]
            yield FieldDraw(errors, deviates, np.random.default_rng([seed, i, MEASURING, 1 + tile]))

    def _cokriged_draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """The solver's draws (fields, n), each brought from its own warps' scale to the study's."""
        ensemble = self.ensemble
        powers = repeat(None) if ensemble.powers is None else ensemble.powers[ensemble.indices(count)]
        draws = self.solver.draws(ensemble, self.study.conditions, targets, count, seed)
        for draw, drawn_powers in zip(draws, powers, strict=False):
            for k, warp in enumerate(self.study.transforms):
                if drawn_powers is not None and warp.learned is not None:
                    draw[k] = warp.forward(warp.at(drawn_powers[k]).inverse(draw[k]))
            yield draw

    def _deviates(self, k: int, targets: Targets, new: np.ndarray, rng: np.random.Generator) -> np.ndarray | float:
        """Standard normals (n,) for the errors' size. It lasts as spells do, and in part stays with a ``new`` place."""
        times, time = targets.times
        if self.scale is None:
            return deviates_in_time(times, self.study.results.step, rng)[time] if self.departures else 0.0
        in_time = deviates_in_time(times, self.scale.memory[k], rng)[time]
        if not self.scale.place_share(k):
            return in_time
        places, place = targets.places
        in_space = deviates_in_space(places, self.study.results.spacing, rng)[place]
        share = self.scale.place_share(k) * new
        return np.sqrt(1 - share) * in_time + np.sqrt(share) * in_space
