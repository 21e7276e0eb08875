"""Models that a climb from one of the default structure would not reach."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Marginal, Nugget, Ranged, Stable
from bayes_stlcm.covariance.smoothed import Smoothed
from bayes_stlcm.solvers.problem import with_basics

TIED = 0.1  # time ranges that differ by a smaller share have met
APART = 5.0  # the factor by which another start's slower scale is slower still
SMOOTH = 0.2  # the smoothing of a smoother start, over the shortest range
SLIGHT = 0.9  # the ratio of an anisotropy that is tried
DIRECTION_GAIN = 1.0  # in log likelihood, which that must give
WANDER_EXPONENT = 0.5  # stations swing over weeks and over years alike, and an exponential would fit only the weeks
WANDER_RANGES = 1 / 4, 2, 16  # of the record, that are tried
WANDER_SHARES = 0.003, 0.03, 0.3  # of the variance between a value and the next, likewise


def _scales(model: LCM) -> list[tuple[int, Ranged, Ranged]]:
    """The product–sums with one range in space and one in time: their indices, and those two structures."""
    found = []
    for j, basic in enumerate(model.basics):
        space, time = basic.single_scale or (None, None)
        if isinstance(space, Ranged) and isinstance(time, Ranged):
            found.append((j, space, time))
    return found


def _with_ranges(model: LCM, j: int, space_range: float, time_range: float) -> LCM:
    """``model`` with other ranges in the scale at index ``j``."""
    basics = list(model.basics)
    basic = basics[j]
    assert isinstance(basic, ProductSum)
    (space,), (time,) = basic.space.structures, basic.time.structures
    assert isinstance(space, Ranged) and isinstance(time, Ranged)
    basics[j] = replace(
        basic,
        space=Marginal((replace(space, range=space_range),)),
        time=Marginal((replace(time, range=time_range),)),
    )
    return replace(model, basics=basics)


def other_starts(model: LCM) -> list[LCM]:
    """For two scales: the faster may be the wider one or much faster, and a climb seldom finds its way across.

    The most promising comes first. ``model`` itself is among them, since the study has changed since it was tried.
    """
    scales = _scales(model)
    if len(scales) < 2:
        return []
    (fast, fast_space, fast_time), (slow, slow_space, slow_time) = scales[:2]

    def variant(crossed: bool, slower: float) -> LCM:
        for_fast, for_slow = (slow_space, fast_space) if crossed else (fast_space, slow_space)
        changed = _with_ranges(model, fast, for_fast.range, fast_time.range)
        return _with_ranges(changed, slow, for_slow.range, slower * slow_time.range)

    return [variant(True, 1), variant(False, 1), variant(False, APART), variant(True, APART)]


def exchanged(model: LCM) -> LCM | None:
    """``model`` with two scales exchanged, if their time ranges have met.

    The prior keeps the scales in order of those ranges, so a climb cannot take one past the other.
    """
    scales = _scales(model)
    ranges = np.array([0.0] + [time.range for _, _, time in scales])
    gaps = ranges[2:] / ranges[1:-1] - 1
    if gaps.min(initial=np.inf) > TIED:
        return None
    i = int(gaps.argmin())
    first = scales[i][0]
    second, space, _ = scales[i + 1]
    faster = _with_ranges(model, second, space.range, (ranges[i] + ranges[i + 1]) / 2)
    basics = list(faster.basics)
    matrices = list(faster.coregionalization)
    for parts in (basics, matrices):
        parts.insert(first, parts.pop(second))
    return replace(faster, basics=basics, coregionalization=matrices)


def _at_the_mode(posterior: Posterior) -> tuple[LCM, Callable[[LCM], float]]:
    """The model there, and the log likelihood of any other with its trend."""
    x = posterior.explore().centre
    evidence = posterior.density.evidence
    lags = evidence.solver.engine.lags
    coefficients = posterior.density.tables(x).coefficients

    def log_likelihood(model: LCM) -> float:
        return evidence(lags.tables(model.terms(lags.reach), coefficients), False)[0]

    return posterior.model(x), log_likelihood


def without_layers(model: LCM) -> LCM | None:
    """``model`` without the basic by which whole layers move together, if it has one."""
    kept = [j for j, basic in enumerate(model.basics) if not basic.is_layered]
    return with_basics(model, kept) if len(kept) < len(model.basics) else None


def wandering(posterior: Posterior, least_gain: float) -> LCM | None:
    """The model at the mode, with a basic by which each station slowly wanders; if that at once gains so many nats.

    It stands before any levels. A climb gains more than such a first try, but costs far more too.
    """
    fitted, log_likelihood = _at_the_mode(posterior)
    data = posterior.density.evidence.study.results
    rise = np.diag(fitted.sill - fitted.covariance(data.spacing, data.step))
    place = len(fitted.basics) - 1 if fitted.basics[-1].is_level else len(fitted.basics)

    def tried(time_range: float, share: float) -> LCM:
        basics = list(fitted.basics)
        matrices = list(fitted.coregionalization)
        basics.insert(place, ProductSum(Nugget(), Stable(time_range, exponent=WANDER_EXPONENT), k=(1, 0, 0)))
        matrices.insert(place, np.diag(share * rise))
        return replace(fitted, basics=basics, coregionalization=matrices)

    models = [tried(data.span * part, share) for part in WANDER_RANGES for share in WANDER_SHARES]
    gains = np.array([log_likelihood(model) for model in models]) - log_likelihood(fitted)
    return models[int(gains.argmax())] if gains.max() > least_gain else None


def directed(posterior: Posterior) -> LCM | None:
    """The model at the mode with a slight anisotropy along the best direction, if that is a gain.

    To first order the log likelihood at the angle α is a + b cos 2α + c sin 2α. So six angles give the best of all,
    whichever way is north.
    """
    fitted, log_likelihood = _at_the_mode(posterior)
    angles = np.arange(0.0, 180, 30)
    values = np.array([log_likelihood(_stretched(fitted, angle)) for angle in angles.tolist()])
    if not np.isfinite(values).all():
        return None
    best = np.angle(values @ np.exp(2j * np.radians(angles)), deg=True) / 2 % 180
    stretched = _stretched(fitted, float(best))
    return stretched if log_likelihood(stretched) > log_likelihood(fitted) + DIRECTION_GAIN else None


def _stretched(model: LCM, angle: float) -> LCM:
    return _changed_in_space(model, lambda s: replace(s, range=s.range / np.sqrt(SLIGHT), ratio=SLIGHT, angle=angle))


def smoother(model: LCM) -> list[LCM]:
    """A start with a much smoother field, if the smoothness of ``model`` is fitted and it is rough.

    A rough field with a long range, and a smooth one with a larger nugget, are often two modes.
    """
    smoothed = [space for _, space, _ in _scales(model) if isinstance(space, Smoothed)]
    if not smoothed:
        return []
    smoothing = SMOOTH * min(space.range for space in smoothed)
    if smoothed[0].smoothing > smoothing / 4:
        return []
    return [_changed_in_space(model, lambda s: replace(s, smoothing=smoothing) if isinstance(s, Smoothed) else s)]


def _changed_in_space(model: LCM, change: Callable[[Ranged], Ranged]) -> LCM:
    """A ``model`` of product–sums with this ``change`` to each structure in space that has a range."""
    basics = []
    for basic in model.basics:
        assert isinstance(basic, ProductSum)
        structures = [change(s) if isinstance(s, Ranged) else s for s in basic.space.structures]
        basics.append(replace(basic, space=Marginal(tuple(structures))))
    return replace(model, basics=basics)
