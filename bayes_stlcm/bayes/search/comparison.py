"""The structures that a fit compared, and what it says of them."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from scipy.stats import chi2

CLOSE = 5.0  # in half the BIC: odds of 150 to 1, below which the evidence is not "very strong" (Kass and Raftery 1995)
CHANCE = 0.05  # of the gain in likelihood, below which a richer structure is no mere fit to noise


class Structure(NamedTuple):
    """One in ``words``, and ``how`` a user can fit it, if there is a way."""

    words: str
    how: str = ""


ONE_SCALE = Structure("one scale", "scales=1 (--scales 1)")
TWO_SCALES = Structure("two scales", "scales=2 (--scales 2)")
ISOTROPY = Structure("isotropy", "a stated number of scales (--scales)")
ANISOTROPY = Structure("an anisotropy", "a model whose structures in space have a ratio and an angle")
LAYERS = Structure("layers that move together", "a stated number of scales (--scales)")
NO_LAYERS = Structure("no common layers")
STEADY = Structure("steady stations")
WANDERING = Structure("stations that wander")
SOME_LEVELS = Structure("without shared levels")
JOINT_LEVELS = Structure("stations' levels that all variables share")


class Comparison(TypedDict):
    """Of two structures at their modes. The numbers are those of the ``chosen`` one less the ``rival``'s.

    ``score`` is the criterion by which it won, in nats. ``how`` says how to fit the rival.
    """

    chosen: str
    rival: str
    score: float
    log_likelihood: float
    parameters: int
    how: str


def is_close(comparison: Comparison) -> bool:
    """Whether the rival lost narrowly, or fits the data better than its further parameters would by chance."""
    further = -comparison["parameters"]
    fits_better = further > 0 and chi2.sf(-2 * comparison["log_likelihood"], further) < CHANCE
    return bool(comparison["score"] < CLOSE or fits_better)


def notes_on(comparisons: Sequence[Comparison]) -> list[str]:
    """A note for each close rival that a user can fit."""
    return [
        f"{found['rival']} came close to {found['chosen']}, with a log likelihood {abs(found['log_likelihood']):.1f} "
        f"{'lower' if found['log_likelihood'] > 0 else 'higher'} and {abs(found['parameters'])} "
        f"{'fewer' if found['parameters'] > 0 else 'more'} parameters. The intervals do not allow for that choice; "
        f"to see the rival's, fit with {found['how']}"
        for found in comparisons
        if found["how"] and is_close(found)
    ]
