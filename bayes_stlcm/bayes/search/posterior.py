"""The search for a model's posterior mode, during which the likelihood and the study settle too."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from bayes_stlcm.adaptation.propagation import needs_propagation
from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.search.mode import Ascent, Gaussian, LogDensity, curvature, extrapolated, maximize
from bayes_stlcm.bayes.search.spread import GRADIENTS_EACH, Spread
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import with_parameters
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.series_precision import singular
from bayes_stlcm.solvers.likelihood import Tables

SETTLED = 0.5  # posterior sds per parameter: within them the likelihood's expansion holds
EXPLORING_ROUNDS = (5, 20)  # at most: for a long record, and for a short one
FEWEST_ROUNDS = 3  # that may follow a change of the structure
SETTLING_ROUNDS = 5
SPREAD_ROUNDS = 3
EXPLORING_SHARE = 0.7  # of the search's work, after which the rest is kept for the final likelihood
CLIMB_SHARE = 0.02  # of the search's work, that any climb may take even with none left
FEWEST_GRADIENTS = 4
CURVATURE_SHARE = 0.15  # of the fit's work, that the last curvature may take even with none left
HIGHER = 1.0  # in log density, by which another start must win


class Posterior:
    """A PyMC model that holds an ST-LCM, as it is now. Nothing that is found here changes the model.

    The search has three steps, each of which calls the one before: ``climb``, ``explore`` and ``locate``. All keep to
    the ``effort``'s limit, as nearly as whole steps allow.

    Attributes
    ----------
    start : Gaussian
        Where the search begins, and the scale of its first steps.
    mode : Gaussian or None
        The best point so far.
    shortfall : float
        That of the last climb; see ``Ascent``.
    spread : Spread
        That of the coefficients, once the mode is located.
    """

    def __init__(self, pymc_model: pm.Model, effort: Effort | None = None) -> None:
        self.pymc_model = pymc_model
        self.effort = effort or Effort()
        self.density = Density(pymc_model, self.effort.charge)
        self.blueprint = self.density.blueprint
        self.effort.allow_for(self.density.evidence.study.results)
        self.restart(self.density.start)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.density.start.size

    def model(self, x: np.ndarray) -> LCM:
        """The covariance model at ``x``."""
        return with_parameters(self.blueprint.template, self.density.values(x))

    def restart(self, start: np.ndarray | Mapping[str, np.ndarray]) -> None:
        """Forget the mode, and look for it again from a vector or from some named values."""
        if isinstance(start, Mapping):
            start = self.density.position({**self.blueprint.start, **start})
        self.start = Gaussian.around(start)
        self.mode: Gaussian | None = None
        self.shortfall = 0.0
        self.spread = Spread.none(self.size)
        self._explored = False
        self._located = False

    def borrow_scale(self, other: "Posterior", factor: float = 1.0) -> None:
        """Start with the curvature at the ``other``'s mode, times ``factor`` in sd, in the variables that both have."""
        shared = [
            (place.ravel(), other.density.places[name].ravel())
            for name, place in self.density.places.items()
            if name in other.density.places and other.density.places[name].shape == place.shape
        ]
        if not shared:
            return
        here, there = np.concatenate(shared, axis=1)
        rows = other.climb().scale[there]
        scale = self.start.scale.copy()
        scale[np.ix_(here, here)] = factor * np.transpose(np.linalg.qr(rows.T, mode="r"))  # a root of rows @ rows.T
        self.start = Gaussian(self.start.centre, scale)

    def affordable(self, share: float = 1.0) -> int:
        """The gradients that are left of this ``share`` of the search's work."""
        return int(max(share * self.effort.search_limit - self.effort.spent, 0) / self.density.work)

    def climb(self) -> Gaussian:
        """The mode that the start leads to, with the likelihood as it stands."""
        if self.mode is None:
            if self.density.evidence.likelihood is None:
                self._move_likelihood(self.start.centre, final=False)
            if not np.isfinite(self.density(self.start.centre, False)[0]):
                raise singular()
            self.mode = self._ascend(self.density, self.start, self.affordable(EXPLORING_SHARE) * 2 // 3)
        return self.mode

    def explore(self) -> Gaussian:
        """The neighbourhood of the mode, with the study adapted to it."""
        mode = self.climb()
        if not self._explored:
            # A long record is known so well that it would go on moving by amounts that matter to nobody.
            evidence = self.density.evidence
            rounds = int(np.clip(5e5 / len(evidence.study.results), *EXPLORING_ROUNDS)) - evidence.rounds
            enough = (self.effort.spent + EXPLORING_SHARE * self.effort.search_limit) / 2
            path = [mode.centre]
            for _ in range(max(rounds, FEWEST_ROUNDS)):
                self._move_likelihood(self._ahead(mode, path), final=False)
                mode = self._ascend(self.density, mode, self.affordable(EXPLORING_SHARE) // 2)
                path.append(mode.centre)
                done = mode.distance(path[-2]) < SETTLED / 2 or self.effort.spent > enough
                if done and self.density.evidence.judged:
                    break
            self.mode = mode
            self._explored = True
        return mode

    def reconsider(self, starts: Sequence[Mapping[str, np.ndarray]], gradients: int) -> None:
        """Climb from further ``starts`` too, with so many ``gradients`` each, and go on from the highest mode."""
        known = self.density(self.explore().centre, False)[0]
        beginnings = [Gaussian.around(self.density.position(start)) for start in starts]

        def ascend(beginning: Gaussian) -> Ascent:
            return maximize(self.density, beginning, gradients)

        best = max(in_threads(ascend, beginnings), key=lambda ascent: ascent.logp)
        if best.logp > known + HIGHER:
            self.mode = best.mode
            self._explored = False

    def locate(self) -> Gaussian:
        """The mode with the coefficients integrated out, and its curvature. The density is left right near it."""
        mode = self.explore()
        if self._located:
            return mode
        self.effort.stage("Finding the mode", 0.8 if self.effort.quick else 0.25, self._locating_work())
        integrated: LogDensity = self.density
        for _ in range(SPREAD_ROUNDS):
            spread = self.measure_spread(mode, self.affordable() // 3)
            if not spread.places.size:
                break
            self.spread = spread
            origin = mode.centre
            integrated = spread.integrated(self.density, origin)
            mode = self._ascend(integrated, mode, self.affordable() // 4)
            if spread.holds_after(mode.centre - origin):
                break
        for _ in range(SETTLING_ROUNDS):
            self._move_likelihood(mode.centre, final=True)
            before = mode.centre
            mode = self._ascend(integrated, mode, self._before_curvature())
            round_gradients = self.density.evidence.round_work(final=True) / self.density.work
            if mode.distance(before) < SETTLED or self._before_curvature() < round_gradients + FEWEST_GRADIENTS:
                break
        # The draws of a quick fit can do with the scale of the climb, if no better one can be afforded.
        if max(self.effort.left, CURVATURE_SHARE * self.effort.limit) > self.size * self.density.work:
            mode = curvature(self.density, mode, 0.1)
        self.mode = mode
        self._located = True
        return mode

    def measure_spread(self, near: Gaussian, gradients: int) -> Spread:
        """That of the coefficients; or none, if they have a prior of the user's or it takes more than ``gradients``."""
        places = self.density.places.get(self.blueprint.roles.coefficients)
        if places is None or GRADIENTS_EACH * places.size > gradients:
            return Spread.none(self.size)
        return Spread.measured(self.density, near, places.ravel())

    def prepare(self) -> None:
        """Make the PyMC model ready for any sampler."""
        evidence = self.density.evidence
        if evidence.parts or needs_propagation(evidence.study) or not evidence.solver.engine.ready:
            self.locate()
        self.keep()

    def keep(self) -> None:
        """Leave the likelihood as it stands in the PyMC model, for ``pm.sample`` and for later searches."""
        self.blueprint.evidence = self.density.evidence
        if self.mode is not None:
            self.blueprint.start = self.density.values(self.mode.centre)

    def _ascend(self, density: LogDensity, mode: Gaussian, gradients: int) -> Gaussian:
        least = max(int(CLIMB_SHARE * self.effort.search_limit / self.density.work), FEWEST_GRADIENTS)
        ascent = maximize(density, mode, max(gradients, least))
        self.shortfall = ascent.shortfall
        return ascent.mode

    def _ahead(self, mode: Gaussian, path: Sequence[np.ndarray]) -> np.ndarray:
        """Where to make the next round: at the ``mode``, or further along its ``path`` if that is a crawl."""
        ahead = extrapolated(mode, path)
        return ahead if np.isfinite(self.density(ahead, False)[0]) else mode.centre

    def _before_curvature(self) -> int:
        """The gradients that a climb may take, and still leave those of the last curvature if they can be had."""
        gradients = self.affordable()
        return gradients - self.size if gradients > 1.5 * self.size else gradients

    def _locating_work(self) -> float:
        return (3 * self.size + 60) * self.density.work + self.density.evidence.round_work(final=True)

    def _move_likelihood(self, x: np.ndarray, final: bool) -> None:
        """A round of adapting at ``x``. With the climb that follows, it is a step of the EM algorithm."""
        density = self.density

        def tangents() -> list[Tables]:
            found = []
            for step in np.diag(1e-5 * np.maximum(np.abs(x), 1)):
                pairs = zip(density.tables(x + step), density.tables(x - step), strict=True)
                found.append(Tables(*((up - down) / 2e-5 for up, down in pairs)))
            return found

        density.evidence = density.evidence.near(self.model(x), density.tables(x), tangents if final else None)
        self.effort.charge(density.evidence.round_work(final))
