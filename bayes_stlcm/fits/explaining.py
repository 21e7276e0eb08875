"""The columns of the stations that would explain their levels, if a fit took them as covariates."""

from collections.abc import Collection

import numpy as np
from scipy import special

from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.readers.applying.covariates import MAX_CLASSES
from bayes_stlcm.readers.applying.descriptions import classes_at_sites

FEWEST_STATIONS = 8
PER_TERM = 3  # stations for each coefficient, and values for each time's own level
LEAST_SHARE = 0.2
CHANCE = 0.05  # of naming any column of a data set in which none matters
ROUNDS = 10


def explaining_columns(data: Data, used: Collection[str] = ()) -> list[str]:
    """A sentence for each variable and each column that clearly explains the stations' levels.

    A level is a station's mean, allowing for the times at which it measured. The share that a column explains is the
    fall in the squared error of each level, as the other stations predict it by least squares. It must be a fifth or
    more, and the column must pass an F test on the normal scores of the levels, with Bonferroni's correction for all
    the columns and variables that were tried. Data with depth get none, as a station's depths are no independent tests.

    Parameters
    ----------
    data : Data
    used : collection of str
        The covariates of the fit. They are not named, and a share is one of what they leave.

    Returns
    -------
    list of str
        By variable, the largest share first.
    """
    columns = _station_columns(data)
    names = [name.partition("=")[0] for name in used]
    taken = [name for name in columns if any(matching(own, [name]) for own in names)]
    if len(taken) == len(columns) or data.frame.depth is not None:
        return []
    results = data.joined()[0]
    trials = []
    for a, variable in enumerate(data.variables):
        sites, levels = _levels(results, a)
        base = np.hstack([np.ones((sites.size, 1)), *(columns[name][sites] for name in taken)])
        for name in [name for name in columns if name not in taken and sites.size >= FEWEST_STATIONS]:
            if found := _trial(levels, base, columns[name][sites]):
                trials.append((a, -found[0], found[1], name, variable))
    differences = "the remaining differences" if taken else "the differences"
    sentences = []
    for _, loss, chance, name, variable in sorted(trials):
        if -loss >= LEAST_SHARE and chance * len(trials) < CHANCE:
            wanted = [*dict.fromkeys(names), name]
            quoted = ", ".join(f'"{own}"' for own in wanted)
            sentences.append(
                f"{name} would explain {min(-100 * loss, 99):.0f} % of {differences} between the stations' levels of "
                f"{variable}; fit with covariates=[{quoted}] (--covariates {','.join(wanted)})"
            )
    return sentences


def _station_columns(data: Data) -> dict[str, np.ndarray]:
    """The regressors (sites, k) of each column that all stations have. Names that tell them apart have none."""
    found: dict[str, list[np.ndarray]] = {}
    for name in data.covariates:
        if (values := data.at_sites(name)) is not None:
            found.setdefault(name.partition("=")[0], []).append(values)
    for column, texts in data.descriptions.items():
        if column not in found and len({texts.get(station) for station in data.stations}) > 1:
            named = [own for station in data.stations for own in data.members.get(station, (station,))]
            if len({texts.get(name, "").casefold() for name in named}) <= MAX_CLASSES:
                found[column] = list(classes_at_sites(data, column).values())
    return {name: np.column_stack(own) for name, own in found.items() if np.isfinite(own).all()}


def _levels(results: Data, a: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites (s,) of variable ``a``, and their levels (s,) in an additive model of sites and times."""
    own = results.variable == a
    values = results.values[own]
    sites, site = np.unique(results.site[own], return_inverse=True)
    time = np.unique(results.t[own], return_inverse=True)[1]
    at_site, at_time = np.bincount(site), np.bincount(time)
    levels = np.bincount(site, values) / at_site
    for _ in range(ROUNDS if values.size >= PER_TERM * at_time.size else 0):
        by_time = np.bincount(time, values - levels[site]) / at_time
        levels = np.bincount(site, values - by_time[time]) / at_site
    return sites, levels


def _basis(design: np.ndarray) -> np.ndarray:
    """Orthonormal columns (s, rank) that span ``design`` (s, k), whose first column is the constant."""
    varying = design[:, np.ptp(design, axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    vectors, sizes, _ = np.linalg.svd(np.column_stack([design[:, 0], scaled]), full_matrices=False)
    return vectors[:, sizes > 1e-9 * sizes[0]]


def _left_out_errors(levels: np.ndarray, basis: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Each level's error (s,) when the others predict it. The only station of its class takes it from ``otherwise``."""
    free = 1 - np.sum(basis**2, axis=1)
    return np.divide(levels - basis @ (basis.T @ levels), free, out=otherwise.copy(), where=free > 1e-9)


def _trial(levels: np.ndarray, base: np.ndarray, added: np.ndarray) -> tuple[float, float] | None:
    """The share that the regressors ``added`` to ``base`` explain, and its p-value; None if they cannot be tried."""
    without, whole = _basis(base), _basis(np.hstack([base, added]))
    terms, left = whole.shape[1] - without.shape[1], levels.size - whole.shape[1]
    before = _left_out_errors(levels, without, levels - levels.mean())
    if not terms or levels.size < PER_TERM * whole.shape[1] or np.abs(before).max() <= 1e-9 * np.abs(levels).max():
        return None
    after = _left_out_errors(levels, whole, before)
    # By ranks, so that one outlying station in a small class does not pass for a difference between classes.
    residuals = levels - without @ (without.T @ levels)
    ordered = np.sort(residuals)
    rank = (np.searchsorted(ordered, residuals, "left") + np.searchsorted(ordered, residuals, "right")) / 2
    scores = special.ndtri(rank / levels.size)
    unexplained = [np.sum((scores - basis @ (basis.T @ scores)) ** 2) for basis in (without, whole)]
    chance = special.betainc(left / 2, terms / 2, min(unexplained[1] / unexplained[0], 1))
    return float(1 - np.sum(after**2) / np.sum(before**2)), float(chance)
