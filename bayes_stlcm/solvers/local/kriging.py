"""Cokriging under one model, patch by patch."""

from functools import lru_cache

import numpy as np

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.local.patch_system import PatchInputs, PatchSystem
from bayes_stlcm.solvers.local.patches import Patches, grouped
from bayes_stlcm.solvers.problem import Kriged, Targets, by_variable

KEPT = 2  # factorizations: that of all the data, or those of a record's two ends


class PatchKriging:
    """For the values of ``inputs``, as ``patches`` divide them."""

    def __init__(self, inputs: PatchInputs, patches: Patches) -> None:
        # A neighbourhood is too small to show more of an unknown trend than its level.
        unknown = inputs.unknown[:, :1] if patches.local else inputs.unknown
        self.inputs = inputs
        self.patches = patches
        self._columns = unknown.shape[1]
        regressors = by_variable(unknown, inputs.data.variable, len(inputs.data.variables))
        self._system = lru_cache(KEPT)(lambda key: PatchSystem(inputs, patches.patch(key), regressors))

    def predict(self, targets: Targets, residuals: np.ndarray, with_variance: bool, simple: bool = False) -> Kriged:
        """The means (r, p, n) of r sets of ``residuals`` (r, n); and their variance (p, n), or else zeros.

        ``simple`` cokriging takes the residuals' trend as 0, even where it is unknown.
        """
        p = len(self.inputs.data.variables)

        def solve(job: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            key, rows = job
            served = targets.take(rows)
            design = np.tile(served.design[:, : self._columns], (p, 1))
            regressors = by_variable(design, np.repeat(np.arange(p), rows.size), p)
            return self._system(key).predict(served, None if simple else regressors, residuals, with_variance)

        jobs = grouped(self.patches.serving(targets.xy, targets.t))
        means = np.empty((len(residuals), p, targets.t.size))
        variance = np.empty((p, targets.t.size))
        for (_, rows), (part, part_variance) in zip(jobs, in_threads(solve, jobs), strict=True):
            means[..., rows] = part.reshape(len(part), p, -1)
            variance[:, rows] = part_variance.reshape(p, -1)
        return Kriged(means, variance)

    def left_out(
        self, residuals: np.ndarray, unit: str, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors and variances of the ``residuals`` (n,), each without its "value", "series" or "station".

        They are those of all the values, or of some ``rows``.
        """
        rows = np.arange(residuals.size) if rows is None else rows
        jobs = grouped(self.patches.holding[rows])
        errors, variance = np.empty((2, rows.size))
        results = in_threads(lambda job: self._system(job[0]).leave_out(residuals, unit, rows[job[1]]), jobs)
        for (_, part), result in zip(jobs, results, strict=True):
            errors[part], variance[part] = result
        return errors, variance
