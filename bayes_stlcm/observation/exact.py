"""The probability of each result under its own family, given its prediction from all the others."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.families.base import Family, Latent, Results
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study

STEP = 1e-6  # in differences, as a share of an sd or of a variance


def log_probabilities(study: Study, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of each result (n,), whose working value but for the tail is N(``mean``, ``variance``).

    Where a variable has suspects, faults are part of its distribution. Repeats for further fields get 0.
    """
    fields = list(study.by_field())
    mixtures = []
    for family, rows, _ in fields:
        faults = bool(np.any(study.pseudo.fault[rows] != Fault.NONE))
        tail = (
            replace(family.tail, unit=float(np.median(variance[rows]))) if faults and not family.tail else family.tail
        )
        field = Mixture(family.warp, mean[None, rows], np.sqrt(variance[None, rows]))
        mixtures.append(replace(Errors.none(rows.size), tail=tail).added_to(field, faults))
    found = np.zeros(mean.size)
    for a, (family, rows, results) in enumerate(fields[: len(study.data.variables)]):
        latent = Latent(tuple(mixtures[k] for k in study.observation.fields_of(a)), results.column)
        found[rows] = family.log_probability(latent, results.y, results.side)
    return found


class _Part(NamedTuple):
    """The results of one variable that are no Gaussian values."""

    family: Family
    rows: np.ndarray
    results: Results


@dataclass(frozen=True, eq=False)
class Correction:
    """What turns the likelihood of pseudo-values, with these ``values`` and ``noise`` (n,), into that of the results.

    Pseudo-values match the results at the parameters where they were made. Elsewhere, each result's own probability
    takes the place of its pseudo-value's density, both given all the other pseudo-values. That is exact for one such
    result (Opper, Paquet and Winther 2013, Journal of Machine Learning Research).

    Its methods take the pseudo-values' ``errors`` given the others, and the ``variance`` of those; arrays (n,).
    """

    values: np.ndarray
    noise: np.ndarray
    parts: list[_Part]

    @classmethod
    def of(cls, study: Study) -> "Correction | None":
        """None if all the results are Gaussian values."""
        parts = []
        for family, rows, results in study.by_field():
            wanted = (~study.exact[rows] | bool(family.tail)) & (study.pseudo.fault[rows] == Fault.NONE)
            if wanted.any():
                parts.append(_Part(family, rows[wanted], results.take(wanted)))
        return cls(study.working.values, study.pseudo.variance, parts) if parts else None

    @property
    def moves(self) -> bool:
        """Whether a variable has nothing but pseudo-values, so that their mismatches add up unless they are moved."""
        return not all(part.family.gaussian for part in self.parts)

    def _cavities(self, rows: np.ndarray, errors: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.values[rows] - errors[rows], np.maximum(variance[rows] - self.noise[rows], 1e-9 * variance[rows])

    def moved(self, errors: np.ndarray, variance: np.ndarray) -> "Correction":
        """After one step of expectation propagation for such variables."""
        values, noise = self.values.copy(), self.noise.copy()
        for family, rows, results in self.parts:
            if not family.gaussian:
                mean, cavity = self._cavities(rows, errors, variance)
                shift, narrowing = family.tilt(results, mean, cavity)
                narrowing = np.clip(narrowing, 1e-9, 1)
                values[rows] = mean + shift / narrowing
                noise[rows] = cavity * (1 / narrowing - 1)
        return replace(self, values=values, noise=noise)

    def __call__(self, errors: np.ndarray, variance: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The logarithm of the correction, and its gradients in both arguments."""
        total, d_errors, d_variance = 0.0, np.zeros(errors.size), np.zeros(errors.size)
        for family, rows, results in self.parts:
            # Each result thrice: at its prediction, with the mean moved, and with the variance moved.
            mean, cavity = self._cavities(rows, errors, variance)
            means = np.concatenate([mean, mean + STEP * np.sqrt(cavity), mean])
            variances = np.concatenate([cavity, cavity, cavity * (1 + STEP)])
            y, side, column = (np.tile(x, 3) for x in results)
            field = Mixture(family.warp, means[None], np.sqrt(variances)[None])
            latent = Latent((replace(Errors.none(means.size), tail=family.tail).added_to(field),), column)
            here, shifted, widened = family.log_probability(latent, y, side).reshape(3, -1)

            error, whole = errors[rows], variance[rows]
            total += float(np.sum(here + (error**2 / whole + np.log(2 * np.pi * whole)) / 2))
            d_errors[rows] = error / whole - (shifted - here) / (STEP * np.sqrt(cavity))
            d_variance[rows] = (1 - error**2 / whole) / whole / 2 + (widened - here) / (STEP * cavity)
        return total, d_errors, d_variance
