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

    ``divergence`` is a weighted Kullback–Leibler divergence from the anchor, near there |u|² / 2. The gain is that
    times the lost information's ratio to it in the direction of the d coordinates u,

        f = (Σ ratios · u² + c) / (Σ u² + c),  c = 0.4 divergence² / (d + 4 divergence),

    where c takes f to 1 for changes that u does not show. The gain stays smoothly below a share of the expected log
    likelihood's ``drop``: otherwise it could grow without bound as a variance vanishes.
    """
    d = max(u.size, 1)
    spread = d + 4 * abs(divergence)
    c = 1e-8 + 0.4 * divergence**2 / spread
    d_c = 0.4 * divergence * (d + spread) / spread**2
    below = (u * u).sum() + c
    f = ((ratios * u * u).sum() + c) / below
    limit = MOST_LOST * max(drop, 0.0) + d / 2
    share = min(f * divergence / limit, 1e6)
    softening = (1 + share**SHARPNESS) ** (-1 / SHARPNESS)
    slope = softening ** (SHARPNESS + 1)
    return (
        limit * share * softening,
        MOST_LOST * slope * share ** (SHARPNESS + 1) if drop > 0 else 0.0,
        slope * (f + divergence * d_c * (1 - f) / below),
        slope * divergence * 2 * u * (ratios - f) / below,
    )
