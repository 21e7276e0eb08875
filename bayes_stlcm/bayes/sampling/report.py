"""What a fit says of its own reliability."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_stlcm.bayes.exact.verifying import Verification
from bayes_stlcm.bayes.sampling.diagnostics import ESS, R_HAT, Convergence
from bayes_stlcm.bayes.sampling.laplace import K_HAT

AFFECTED = 0.14  # sds of a prediction, by which an error of its mean raises the CRPS by 1 %
ROUGH_SIZE = 4.0  # a Gaussian at the mode may miss the posterior's mean by half an sd, as 4 draws do
NAMED = 6  # variables in a warning
UNFINISHED = 1.0  # in log density; a search that lacks less has as good as arrived


class Outcome(NamedTuple):
    """What a route through the samplers gives besides its draws.

    Attributes
    ----------
    sampler : str
        Words for the reader.
    convergence, divergences, discarded, out_of_work
        Of chains.
    k_hat, ess : float or None
        Of importance weights.
    rough : bool
        Whether the draws are the Gaussian's own.
    strayed : bool
        Whether chains were discarded, since they went to a higher mode than that near which the likelihood holds.
    verification : Verification or None
        What is left between the draws and the exact posterior, if the likelihood is approximate and that was measured.
    """

    sampler: str
    convergence: Convergence | None = None
    divergences: int | None = None
    discarded: int = 0
    out_of_work: bool = False
    k_hat: float | None = None
    ess: float | None = None
    rough: bool = False
    strayed: bool = False
    verification: Verification | None = None

    @property
    def figures(self) -> dict[str, Any]:
        """The diagnostics that it has."""
        figures: dict[str, Any] = {"k_hat": self.k_hat, "ess": self.ess, "divergences": self.divergences}
        if self.convergence is not None:
            figures |= self.convergence._asdict() | {"short": list(self.convergence.short)}
        if self.verification is not None:
            shifts = self.verification.shifts
            figures |= {"too_far": int(shifts.too_far.sum()), "shift_error": float(np.median(shifts.shift_error))}
        return {name: value for name, value in figures.items() if value is not None}

    @property
    def size(self) -> float:
        """The independent draws that it is worth at least."""
        return ROUGH_SIZE if self.rough else max(self.figures["ess"], 1.0)


def map_error(outcome: Outcome, share: float, shortfall_each: float) -> float:
    """By how many of their own sds the predictions may be off, in root mean square.

    The posterior's mean is known to 1 / √size of its sd, and that moves a prediction by √``share`` of its own. A log
    density that lacks s for each value is that of predictions that are off by √(2 s). A clear shift from the exact
    posterior counts as an error of that mean.
    """
    shifts = outcome.verification.shifts if outcome.verification else None
    mean_square_shift = np.mean(shifts.shift**2) if shifts and shifts.too_far.any() else 0.0
    return float(np.sqrt(share * (1 / outcome.size + mean_square_shift) + 2 * shortfall_each))


def faults(outcome: Outcome) -> list[str]:
    """The thresholds that were missed, each with its cure."""
    found = []
    if outcome.strayed:
        found.append(
            "The chains left the mode, near which alone the approximate likelihood holds, so the fit has a quick "
            "fit's draws instead. Its parameters' intervals are rough. For better ones, fit with another engine or "
            "with fewer basics."
        )
    if outcome.divergences:
        found.append(
            f"{outcome.divergences} draws diverged, so part of the posterior may be missed. "
            "Raise target_accept (--target-accept 0.95), or fit fewer basics."
        )
    if outcome.convergence is not None and not outcome.convergence.enough:
        found.append(_short_of_draws(outcome.convergence, outcome.out_of_work))
    if outcome.k_hat is not None and outcome.k_hat > K_HAT:
        found.append(
            f"The Laplace approximation fits poorly (k-hat {outcome.k_hat:.2f}, above {K_HAT}), so the parameters' "
            "intervals are unreliable. Run chains with fit.extend, which is slower, or fit fewer basics."
        )
    elif outcome.ess is not None and outcome.ess < ESS:
        found.append(
            f"The effective sample size is {outcome.ess:.0f}, below {ESS}, so summaries are noisy. "
            "Take more draws (--draws), or run chains with fit.extend."
        )
    if outcome.verification is not None and outcome.verification.shifts.too_far.any():
        found.append(_off_the_exact_one(outcome.verification, outcome.rough))
    return found


def _off_the_exact_one(verification: Verification, rough: bool) -> str:
    shifts = verification.shifts
    far = shifts.too_far
    names = _listed(list(dict.fromkeys(verification.entries[k][0] for k in np.flatnonzero(far))))
    ratios = shifts.sd_ratio[far]
    cure = "Run chains with fit.extend." if rough else "For their intervals, fit fewer values or fewer basics."
    return (
        f"The posterior of {names} is not the exact one: means are off by up to {np.abs(shifts.shift[far]).max():.1f} "
        f"sd, and sds are {ratios.min():.2f} to {ratios.max():.2f} times the exact ones. fit.verify shows each. {cure}"
    )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def _short_of_draws(convergence: Convergence, out_of_work: bool) -> str:
    missed = []
    if convergence.r_hat > R_HAT:
        missed.append(f"R-hat is {np.ceil(1000 * convergence.r_hat) / 1000:.3f}, above {R_HAT}")
    if min(convergence.ess, convergence.ess_tail) < ESS:
        sizes = f"{convergence.ess:.0f} in the bulk and {convergence.ess_tail:.0f} in the tails"
        missed.append(f"the effective sample size is {sizes}, where {ESS} is wanted")
    names = _listed(convergence.short) or "all parameters"
    opening = "The chains stopped at their budget" if out_of_work else "The chains are too short"
    return (
        f"{opening}: {'; '.join(missed)}. Short of draws are {names}, whose intervals are noisy. "
        "Take more draws with fit.extend or --draws; if that does not help, fit fewer basics or give firmer priors."
    )


def warnings_of(outcome: Outcome, error: float | None) -> list[str]:
    """The ``faults``, of which the last says whether the maps are affected; a quick fit has a warning only if so."""
    found = faults(outcome)
    if error is None:
        return found
    if error > AFFECTED:
        maps = f"The maps may be off, by about {error:.2f} of their own sd."
    else:
        maps = f"The maps are not affected: they may move by about {max(error, 0.01):.2f} of their own sd."
    if found:
        return [*found[:-1], f"{found[-1]} {maps}"]
    if error > AFFECTED:
        cure = "Run chains with fit.extend." if outcome.rough else "Go on with fit.extend."
        return [f"{maps} {cure}"]
    return []


def notes_of(outcome: Outcome, shortfall: float) -> list[str]:
    """What a reader should know, though it is no fault."""
    notes = []
    if outcome.rough and not outcome.strayed:
        notes.append("the parameters' intervals are rough, and often too narrow; fit.extend runs chains for them")
    if outcome.discarded:
        notes.append(f"{outcome.discarded:,} draws were discarded after a divergence, and made anew in shorter steps")
    if shortfall > UNFINISHED:
        notes.append(f"the search for the mode ran out of steps, about {shortfall:.0f} below it in log density")
    return notes
