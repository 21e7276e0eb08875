"""The search for a model's posterior mode, during which the likelihood and the study settle too."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm

from bayes_stlcm.adaptation.update import needs_propagation
from bayes_stlcm.bayes.density.density import Density
from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.bayes.search.mode import Mode, curvature, highest, maximize, moved
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.parameters import with_parameters
from bayes_stlcm.solvers.likelihood import Tables

SETTLED = 0.5  # posterior sds per parameter: within them the likelihood's expansion holds
EXPLORING, SETTLING = (5, 20), 5  # rounds at most


class Posterior:
    """A PyMC model that holds an ST-LCM, as it is now. Nothing that is found here changes the model."""

    def __init__(self, pymc_model: pm.Model, progress: Progress | None = None) -> None:
        self.pymc_model, self.progress = pymc_model, progress or Progress(False)
        self.density = Density(pymc_model, self.progress.tick)
        self.blueprint = self.density.blueprint
        self.start = self.density.start
        self.mode: Mode | None = None
        self._explored = self._settled = False

    def model(self, x: np.ndarray) -> LCM:
        """The covariance model at ``x``."""
        return with_parameters(self.blueprint.template, self.density.values(x))

    def _move_to(self, x: np.ndarray, final: bool) -> None:
        density = self.density

        def tangents() -> list[Tables]:
            steps = np.diag(1e-5 * np.maximum(np.abs(x), 1))
            pairs = (zip(density.tables(x + step), density.tables(x - step), strict=True) for step in steps)
            return [Tables(*((up - down) / 2e-5 for up, down in pair)) for pair in pairs]

        density.evidence = density.evidence.near(self.model(x), density.tables(x), tangents if final else None)

    def _follow(self, mode: Mode, final: bool, rounds: int, enough: float) -> Mode:
        """Move the likelihood to the mode, and the mode to the likelihood's, until they agree: EM steps, in effect."""
        for _ in range(rounds):
            self._move_to(mode.centre, final)
            old, mode = mode, maximize(self.density, mode, known=True)[0]
            if moved(old, mode) < enough and self.density.evidence.judged:
                break
        return mode

    def climb(self) -> Mode:
        """The highest mode that the starts reach, with the likelihood as it stands."""
        if self.mode is None:
            if self.density.evidence.likelihood is None:
                self._move_to(self.start, False)
            self.mode = highest(self.density, [self.start])
        return self.mode

    def explore(self) -> Mode:
        """The neighbourhood of the mode."""
        mode = self.climb()
        if not self._explored:
            # A long record is known so well that it would go on moving by amounts that matter to nobody.
            rounds = int(np.clip(1e6 / len(self.density.evidence.study.results), *EXPLORING))
            self.mode = mode = self._follow(mode, False, rounds, SETTLED / 2)
            self._explored = True
        return mode

    def reconsider(self, starts: Sequence[Mapping[str, np.ndarray]]) -> None:
        """Climb from further ``starts`` too, now that the likelihood has settled, and go on from the highest mode."""
        x = self.explore().centre
        other = highest(self.density, [self.density.position(start) for start in starts])
        if self.density(other.centre, False)[0] > self.density(x, False)[0] + 1:
            self.mode, self._explored = other, False

    def locate(self) -> Mode:
        """The mode with its curvature. The density is left right near it."""
        mode = self.explore()
        if not self._settled:
            self.mode = mode = curvature(self.density, self._follow(mode, True, SETTLING, SETTLED), 0.1)
            self._settled = True
        return mode

    def restart(self, start: np.ndarray | Mapping[str, np.ndarray]) -> None:
        """Forget the mode, and look for it again from a vector or from some named values."""
        self.start = self.density.position({**self.blueprint.start, **start}) if isinstance(start, Mapping) else start
        self.mode, self._explored, self._settled = None, False, False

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
