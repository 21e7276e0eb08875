"""Whether joint draws agree with the distributions of their single values, which are computed another way.

For a sample of the values, each draw gives the share x that lies in some range of their own distributions, and the
distributions give its expectation m. The values of one draw are correlated, so x can have any shape on [0, 1]; but the
draws are independent. If E x ≤ m, then for each stake 0 ≤ s < 1

    ∏ over the draws of (1 − s + s · x / m)

has an expectation of at most 1, and so has its mean over several stakes. By Markov's inequality that passes 1 / α with
a chance of at most α, whatever the correlation and the number of draws. The same goes for 1 − x and 1 − m.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from bayes_stlcm.prediction.predictive import Predictive

SAMPLE = 1000  # values of each variable, in each tile
FALSE_ALARMS = 1e-3  # the most chance that an assessment with right draws is warned of
TOLERANCE = 0.04  # in a share: what the approximations may cost, which is a tenth of an sd in a mean or in an sd
NEGLIGIBLE = 1e-4  # of a variable's variance: the draws of a value with less show only a solver's rounding
STAKES = np.linspace(0.1, 0.9, 9)
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Each range, as a difference between lying above two of the quantiles.
RANGES = {
    "inside their 90 % intervals": (1, 0, 0, 0, -1),
    "inside their 50 % intervals": (0, 1, 0, -1, 0),
    "above their medians": (0, 0, 1, 0, 0),
}
IN_RANGE = np.array(list(RANGES.values()))


class Tally(NamedTuple):
    """How many of one variable's sampled ``values`` lie in each of the R ranges. Tiles add up.

    Attributes
    ----------
    drawn : ndarray, shape (draws, R)
    expected : ndarray, shape (R,)
    values : int
    """

    drawn: np.ndarray
    expected: np.ndarray
    values: int

    def plus(self, other: "Tally") -> "Tally":
        """With the values of another tile, in the same draws."""
        return Tally(self.drawn + other.drawn, self.expected + other.expected, self.values + other.values)


class Sample(NamedTuple):
    """k of one variable's values: their ``rows`` (k,), their ``quantiles`` (Q, k), and the ``chances`` of more.

    A count, or a value that may lie on a bound, passes a quantile with less than the nominal chance.
    """

    rows: np.ndarray
    quantiles: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, predictive: Predictive, variance: float, seed: int) -> Self:
        """From the values that are uncertain, beside the variable's whole ``variance`` on the working scale."""
        unmeasured = np.flatnonzero(np.isnan(predictive.measured))
        rows = np.random.default_rng(seed).choice(unmeasured, min(SAMPLE, unmeasured.size), replace=False)
        rows = rows[predictive.take(rows).working().variance > NEGLIGIBLE * variance]
        sampled = predictive.take(rows)
        quantiles = np.stack([sampled.quantile(probability) for probability in QUANTILES])
        return cls(rows, quantiles, np.stack([sampled.exceedance(limit) for limit in quantiles]))

    def above(self, draw: np.ndarray) -> np.ndarray:
        """How many (Q,) of the sample lie above each quantile, in a ``draw`` (n,) of all the values."""
        return np.sum(draw[self.rows] > self.quantiles, axis=1)

    def tally(self, above: Sequence[np.ndarray]) -> Tally:
        """From ``above`` of every draw."""
        return Tally(np.stack(above) @ IN_RANGE.T, IN_RANGE @ self.chances.sum(axis=1), self.rows.size)


def disagreement(tallies: dict[str, Tally]) -> str | None:
    """A warning, if the draws of any of the named variables depart from the single values' distributions."""
    tests = 2 * len(RANGES) * len(tallies)
    for name, tally in tallies.items():
        if not tally.values:
            continue
        for words, drawn, expected in zip(RANGES, tally.drawn.T, tally.expected, strict=True):
            shares, chance = drawn / tally.values, expected / tally.values
            too_many = _log_odds_of_more(shares, chance + TOLERANCE)
            too_few = _log_odds_of_more(1 - shares, 1 - chance + TOLERANCE)
            if max(too_many, too_few) > np.log(tests / FALSE_ALARMS):
                return (
                    f"The joint draws of {name} disagree with the predictions of its single values: "
                    f"{100 * shares.mean():.0f} % of the values drawn lie {words}, where {100 * chance:.0f} % should. "
                    "Do not rely on this assessment. Try other targets or another fit, and report this as a fault."
                )
    return None


def _log_odds_of_more(shares: np.ndarray, most: float) -> float:
    """The logarithm of the mean product above: the evidence that ``shares`` (draws,) expect more than ``most``."""
    by_stake = np.log1p(STAKES[:, None] * (shares / most - 1)).sum(axis=1)
    return float(logsumexp(by_stake) - np.log(STAKES.size))
