"""Taking the information that gaps hide out of an expected log likelihood."""

import numpy as np

from bayes_stlcm.solvers.lattice.cosine_basis import CosineBasis
from bayes_stlcm.solvers.linalg import kernel

MOST_LOST = 0.97  # the largest share of the expected log likelihood's drop that is given back
SHARPNESS = 16  # of the approach to that limit
SLOW = 0.05  # the share of the frequencies in which too few coefficients make the likelihood far from quadratic


def slow_bands(basis: CosineBasis) -> int:
    """The number of first bands that ``restored`` must leave alone: the constant, the cycles and the slowest waves.

    It takes gaps to hide the same share of every direction, which holds on average over many coefficients. A few show
    next to nothing in most directions, and it would reward a variance that vanishes there.
    """
    return int(np.sum(basis.edges[1:] <= basis.lines + SLOW * basis.size))


@kernel
def restored(
    u: np.ndarray, excess: np.ndarray, hidden: float, divergence: float, drop: float
) -> tuple[float, float, float, float, np.ndarray]:
    """What the gaps give back to the log likelihood; its derivatives in ``drop``, ``hidden``, ``divergence`` and u.

    D is the Kullback–Leibler ``divergence`` of a complete record from the anchor, and ``hidden`` its share in the
    gaps. Near the anchor D is s / 2, where s = Σ u² for d coordinates u that are linear in the covariances. Along
    each, the share of the information that is lost has an ``excess`` over that in ``hidden``. So

        gain = hidden + w · Σ excess · u²,  w = 4 D² / (s² + 4 D²).

    Near the anchor w is 1 / 2. It vanishes where a variance grows far beyond the anchor's, since s then outgrows D,
    and the second term never passes max |excess| · D. The gain also stays smoothly below a share of the expected log
    likelihood's ``drop``: otherwise it could grow without bound as a variance vanishes.
    """
    s = (u * u).sum()
    extra = (excess * u * u).sum()
    below = s**2 + 4 * divergence**2 + 1e-16
    w = 4 * divergence**2 / below
    gain = hidden + w * extra
    d_divergence = extra * 8 * divergence * (1 - w) / below
    d_u = 2 * u * w * (excess - 2 * s * extra / below)

    limit = MOST_LOST * max(drop, 0.0) + max(u.size, 1) / 2
    share = max(gain / limit, 0.0)
    softening = (1 + share**SHARPNESS) ** (-1 / SHARPNESS) if share < 1e6 else 1 / share
    slope = softening ** (SHARPNESS + 1)
    d_drop = MOST_LOST * (softening * share) ** (SHARPNESS + 1) if drop > 0 else 0.0
    return gain * softening, d_drop, slope, slope * d_divergence, slope * d_u
