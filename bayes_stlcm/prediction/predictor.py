"""From a solver's Gaussian cokriging to predictions of measurements."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.scale import Scale
from bayes_stlcm.observation.study import Study
from bayes_stlcm.prediction.autoregression import Autoregression
from bayes_stlcm.prediction.predictive import ENTRIES, FEWEST, Moments, Predictive
from bayes_stlcm.solvers.lattice.departures import Departures
from bayes_stlcm.solvers.problem import Components, Ensemble, Targets
from bayes_stlcm.solvers.solver import Filled, Solver


class Prediction(NamedTuple):
    """Each variable's ``Predictive``, with the variance that is due to the parameters.

    ``draws`` takes a count and a seed, and yields joint draws (p, n) in the user's units.
    """

    variables: list[Predictive]
    between: list[np.ndarray]
    method: str
    draws: Callable[[int, int], Iterator[np.ndarray]] = lambda count, seed: iter(())

    def moments(self) -> Moments:
        """Arrays (p, n) on the working scale."""
        mean, variance, _ = np.stack([own.working() for own in self.variables], axis=1)
        return Moments(mean, variance, np.stack(self.between), self.method)


class _Adjustment(NamedTuple):
    """How one variable's n predictions differ from the LCM's.

    Their errors gain the variance ``noise``, then a lognormal ``factor`` whose logarithm has the sd ``doubt``. Where
    ``mean`` is not NaN, it and ``variance`` replace the LCM's. Forecasts move by ``shift``.
    """

    noise: np.ndarray
    factor: np.ndarray
    doubt: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    shift: np.ndarray

    def applied(self, plain: Predictive) -> Predictive:
        given = np.isfinite(self.mean)
        if given.any() or self.shift.any():
            plain = plain.centred()
            plain = replace(plain, location=np.where(given, self.mean, plain.location + self.shift))
        plain = replace(plain, spread=np.sqrt(np.where(given, self.variance, plain.spread**2 + self.noise)))
        return plain.widened(self.factor, self.doubt) if self.doubt.any() or (self.factor != 1).any() else plain


@dataclass(frozen=True)
class Predictor:
    """A fit as far as predictions need it. Unless ``mixture``, a posterior's predictions are single Gaussians.

    If ``autoregressive``, forecasts also learn from the model's past errors.
    """

    ensemble: Ensemble
    study: Study
    solver: Solver
    scale: Scale | None = None
    departures: Departures | None = None
    mixture: bool = True
    autoregressive: bool = False

    @cached_property
    def _autoregressions(self) -> list[Autoregression | None]:
        """For each variable, if it is a regular series of instants."""
        study, ensemble = self.study, self.ensemble
        assert ensemble.coefficients is not None
        residuals = study.conditions.less(ensemble.coefficients.mean(axis=0))
        return [
            None
            if a in study.support.variables
            else Autoregression.learn(ensemble.centre, study.results, residuals, a, study.trend.cycles)
            for a in range(len(study.transforms))
        ]

    def _ahead(self, a: int, t: np.ndarray) -> Autoregression | None:
        """The autoregression of variable ``a``, if any of the times ``t`` needs it."""
        needed = self.autoregressive and np.any(t > self.study.results.t.max())
        return self._autoregressions[a] if needed else None

    def _predictive(self, found: Components, a: int, index: tuple, size: int) -> tuple[Predictive, np.ndarray]:
        powers = None if found.powers is None else found.powers[:, a]
        whole = Predictive.of(self.study.transforms[a], found.mean[:, *index], found.variance[:, *index], powers)
        return whole.thinned(max(ENTRIES // max(size, 1), FEWEST) if self.mixture else 1), whole.working()[2]

    def _words(self, found: Components, kept: Predictive) -> str:
        words, count = [found.method], len(kept.location)
        if len(found.mean) > 1:
            few = "a Gaussian matched to " if count == 1 else f"{count} components matched to "
            words.append(f"{few * (count < len(found.mean))}the mixture of {len(found.mean)} draws")
        words += ["limits by expectation propagation"] * bool(
            np.any(self.study.side * self.study.stand_ins.variance * (self.study.stand_ins.fault == 0))
        )
        return "; ".join(words + ["errors scaled as the stations show"] * (self.scale is not None))

    def _steady(self, a: int, t: np.ndarray, new: np.ndarray | bool, without: np.ndarray | None = None) -> _Adjustment:
        """The scale at the times ``t``, at places that are ``new`` to the variable or not."""
        factor, doubt = self.scale.at(a, t, without) if self.scale else (np.ones(t.size), np.zeros(t.size))
        factor *= np.where(new, self.scale.elsewhere[a], 1) if self.scale else 1
        shift = np.zeros(t.size)
        if autoregression := self._ahead(a, t):
            shift, widening = autoregression.at(t)
            factor *= widening
        return _Adjustment(np.zeros(t.size), factor, doubt, np.full(t.size, np.nan), np.zeros(t.size), shift)

    def _new(self, a: int, targets: Targets) -> np.ndarray:
        results, (places, place) = self.study.results, targets.places
        stations = results.xy[np.unique(results.site[results.variable == a])]
        return ~np.isin(places[:, :2] @ [1, 1j], stations @ [1, 1j])[place]

    def _adjustments(self, targets: Targets, filled: Filled | None, trend: np.ndarray) -> list[_Adjustment]:
        study, p = self.study, len(self.study.transforms)
        own = _Adjustment(*np.stack([self._steady(a, targets.t, self._new(a, targets)) for a in range(p)], axis=1))
        if filled is not None:
            cells = filled.covered
            own.mean[cells], own.variance[cells] = (targets.design @ trend).T[cells] + filled.mean, filled.variance
            own.factor[cells], own.doubt[cells] = 1, filled.doubt
        if targets.noise and (study.learned or study.observation.noise.variance.size):
            (places, place), results = targets.places, study.results
            for a in range(p):
                own.noise[a] = study.observation.noise.at(places[:, :2], np.full(len(places), a))[place]
            # A measurement that was made is its own prediction, unless another station shares its place.
            rows = np.flatnonzero(
                (study.stand_ins.fault == 0) & (study.support.averaged(results.variable) <= targets.means)
            )
            rows = rows[(rows < len(study.data)) & ~results.shared[results.site[rows]]]
            keys = ["x", "y", "t"]
            made = pd.DataFrame(
                np.column_stack([results.xy[results.site[rows]], results.t[rows]]), columns=keys
            ).assign(row=rows)
            met = made.merge(pd.DataFrame(np.column_stack([targets.xy[:, :2], targets.t]), columns=keys).reset_index())
            rows, at = met["row"].to_numpy(), (results.variable[met["row"]], met["index"].to_numpy())
            own.mean[at], own.variance[at] = (study.working.values - study.stand_ins.offset)[rows], 0
        return [_Adjustment(*(field[a] for field in own)) for a in range(p)]

    def at(self, targets: Targets, wanted: np.ndarray | bool = True, joint: bool = False) -> Prediction:
        """The ``wanted`` (p, n) values at the targets; the others are arbitrary. Draws need ``joint``."""
        ensemble, study, (n, p) = self.ensemble, self.study, (targets.t.size, len(self.study.transforms))
        filled, trend = None, np.zeros(0)
        if ensemble.coefficients is not None and ensemble.draw:
            trend = ensemble.coefficients.mean(axis=0)
            filled = self.solver.fill(ensemble.centre, study.less(trend), targets, self.departures)
        adjustments = self._adjustments(targets, filled, trend)
        rest = np.flatnonzero((np.isnan([own.mean for own in adjustments]) & wanted).any(axis=0) | (filled is None))
        rest = np.arange(n) if joint and rest.size else rest
        found = Components(np.zeros((1, p, n)), np.zeros((1, p, n)), None, "")
        if rest.size:
            found = self.solver.cokrige(ensemble, study.conditions, targets if rest.size == n else targets.take(rest))
            if rest.size < n:
                spread = np.searchsorted(rest, np.arange(n)).clip(max=rest.size - 1)
                found = found._replace(mean=found.mean[..., spread], variance=found.variance[..., spread])
        plain, between = zip(*(self._predictive(found, a, (a,), targets.size) for a in range(p)), strict=True)
        if not targets.noise:
            plain = tuple(replace(own, warp=replace(own.warp, resolution=0.0)) for own in plain)
        words = [self._words(found, plain[0])] * bool(rest.size) + ([filled.method] if filled else [])
        if any(self._ahead(a, targets.t) for a in range(p)):
            words.append("forecasts corrected by an autoregression of the network's mean")

        def draws(count: int, seed: int) -> Iterator[np.ndarray]:
            if filled is None or rest.size:
                return self._draws(targets, plain, adjustments, count, seed)
            return self._record_draws(filled, adjustments, count, seed)

        return Prediction(
            [own.applied(one) for own, one in zip(adjustments, plain, strict=True)],
            [np.where(np.isnan(own.mean), part, 0) for own, part in zip(adjustments, between, strict=True)],
            "; ".join(words),
            draws,
        )

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n) of the measurements at the ``targets``, in the user's units."""
        return self.at(targets, joint=True).draws(count, seed)

    def _draws(
        self, targets: Targets, plain: tuple[Predictive, ...], adjustments: list[_Adjustment], count: int, seed: int
    ) -> Iterator[np.ndarray]:
        """The LCM's draws, moved and stretched as its predictions were."""
        ensemble, moments = self.ensemble, [own.working() for own in plain]
        powers = cycle([None] if ensemble.powers is None else ensemble.powers[ensemble.indices(count)])
        for i, (draw, own) in enumerate(
            zip(self.solver.draws(ensemble, self.study.conditions, targets, count, seed), powers, strict=False)
        ):
            shared, apart = (
                np.random.default_rng([seed, i, 99, part])
                for part in (0, 1 + (targets.tile.number if targets.tile else 0))
            )
            for a, (warp, change, (mean, variance, _)) in enumerate(
                zip(self.study.transforms, adjustments, moments, strict=True)
            ):
                z = draw[a] if own is None or warp.learned is None else warp.forward(warp.at(own[a]).inverse(draw[a]))
                error, given = z - mean, np.isfinite(change.mean)
                noise = np.sqrt(change.noise) * apart.standard_normal(z.size) if change.noise.any() else 0
                error = np.where(given, error * np.sqrt(change.variance / np.maximum(variance, 1e-300)), error + noise)
                factor = change.factor * np.exp(change.doubt * (shared.standard_normal() - change.doubt))
                draw[a] = warp.measure(np.where(given, change.mean, mean + change.shift) + factor * error)
            yield draw

    def _record_draws(
        self, filled: Filled, adjustments: list[_Adjustment], count: int, seed: int
    ) -> Iterator[np.ndarray]:
        _, _, _, mean, variance, _ = np.stack(adjustments, axis=1)
        for deviation in filled.deviations(count, np.random.default_rng(seed)):
            z = mean.copy()
            z[filled.covered] += deviation * (variance[filled.covered] > 0)
            yield np.stack([warp.measure(row) for warp, row in zip(self.study.transforms, z, strict=True)])

    def around(self, found: Components, targets: Targets) -> Prediction:
        """The prediction that a moving neighbourhood's components make."""
        plain, between = zip(
            *(self._predictive(found, a, (a,), targets.size) for a in range(found.mean.shape[1])), strict=True
        )
        variables = [self._steady(a, targets.t, self._new(a, targets)).applied(own) for a, own in enumerate(plain)]
        return Prediction(variables, list(between), self._words(found, plain[0]))

    def leave_out(self, unit: str) -> Prediction:
        """Each variable's results, in their order, without their own "value", "series" or "station"."""
        results, noise = self.study.results, self.study.observed.series_noise
        if unit not in ("value", "series", "station"):
            raise InputError(f"Cannot leave out {unit!r}. Use value, series or station.")
        if unit == "station" and len(results.xy) < 2:
            raise InputError("There is one station, so none can be left out. Leave out values or future times.")
        found, variables, between = self.solver.leave_out(self.ensemble, self.study.conditions, unit), [], []
        for a in range(len(results.variables)):
            rows = np.flatnonzero(results.variable == a)
            plain, part = self._predictive(found, a, (rows,), rows.size)
            change = self._steady(a, results.t[rows], unit != "value", results.site[rows])
            if unit != "value":  # its noise would not be known either
                change = change._replace(
                    noise=np.maximum(
                        self.study.observation.noise.typical(a) - noise[rows], -(plain.spread.min(axis=0) ** 2)
                    )
                )
            variables.append(change.applied(plain))
            between.append(part)
        return Prediction(variables, between, self._words(found, plain))
