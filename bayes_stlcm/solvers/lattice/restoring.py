"""Taking the information that gaps hide out of an expected log likelihood."""

import numpy as np

from bayes_stlcm.solvers.linalg import kernel

MOST_LOST = 0.97  # the largest share of the expected log likelihood's drop that is given back
SHARPNESS = 16  # of the approach to that limit


@kernel
def restored(
    u: np.ndarray, ratios: np.ndarray, divergence: float, drop: float
) -> tuple[float, float, float, np.ndarray]:
    """What the gaps give back to the log likelihood, and its derivatives in ``drop``, ``divergence`` and ``u``.

    ``divergence`` D is a weighted Kullback–Leibler divergence from the anchor. Near there it is s / 2, where s = Σ u² for
    d coordinates u that are linear in the covariances, and the lost information is ``ratios`` times as large. So

        gain = D + w · Σ (ratios − 1) u²,  w = 4 D² / (s² + 4 D²).

    Near the anchor w is 1 / 2. It vanishes where a variance grows far beyond the anchor's, since s then outgrows D.
    The gain also stays smoothly below a share of the expected log likelihood's ``drop``: otherwise it could grow
    without bound as a variance vanishes.
    """
    s = (u * u).sum()
    excess = ((ratios - 1) * u * u).sum()
    below = s**2 + 4 * divergence**2 + 1e-16
    w = 4 * divergence**2 / below
    gain = divergence + w * excess
    d_divergence = 1 + excess * 8 * divergence * (1 - w) / below
    d_u = 2 * u * w * (ratios - 1 - 2 * s * excess / below)

    limit = MOST_LOST * max(drop, 0.0) + max(u.size, 1) / 2
    share = max(gain / limit, 0.0)
    softening = (1 + share**SHARPNESS) ** (-1 / SHARPNESS) if share < 1e6 else 1 / share
    slope = softening ** (SHARPNESS + 1)
    d_drop = MOST_LOST * (softening * share) ** (SHARPNESS + 1) if drop > 0 else 0.0
    return gain * softening, d_drop, slope * d_divergence, slope * d_u
