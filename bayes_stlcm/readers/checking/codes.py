"""Numbers that pass for measurements and are none: codes, calms and running totals. Each is told by how it behaves."""

import re
from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.names import listing
from bayes_stlcm.readers.cells.names import words
from bayes_stlcm.readers.cells.numbers import PILE, is_usual_code, missing_codes

SAMPLE = 50_000
"""A pile or a flag shows in so many values, taken evenly."""
NEIGHBOURS = 10
"""The distinct values beside an edge, which show what the rest of a variable does there."""
RARE = 0.01
"""The share of the values below which a pile at an edge is let pass."""

_DIRECTION = re.compile(r"\b(?:w?dir|\w*direction|wd|dd)\b")
_RAIN = re.compile(
    r"\b(?:rain\w*|precip\w*|prcp|prec|ppt|pluie|lluvia|chuva|pioggia|niederschlag\w*|neerslag|nederbord\w*|rr\d*|rsk)\b"
)
_NOT_AMOUNT = re.compile(r"anom|\blog|\bln\b|\bdiff|resid|index|depart|bias|change|delta|18o|standard")


class Tally(NamedTuple):
    """A variable's ``distinct`` values, in ascending order, and their ``counts``."""

    distinct: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        """Of at most ``SAMPLE`` of the ``values``."""
        return cls(*np.unique(values[:: values.size // SAMPLE + 1], return_counts=True))


def suspected_codes(name: str, values: np.ndarray, tally: Tally) -> list[str]:
    """The warning, if any, of numbers that may stand for something else. The surest sign is the one that is named."""
    return (
        _usual_codes(name, values)
        or _far_piles(name, *tally)
        or _negatives(name, *tally)
        or _calms(name, values, *tally)
        or _edge_piles(name, *tally)
    )


def _is_rain(name: str) -> bool:
    phrase = " ".join(words(name))
    return bool(_RAIN.search(phrase)) and not _NOT_AMOUNT.search(phrase)


def _dropping(name: str, codes: np.ndarray) -> str:
    items = ",".join(f"{name}={code:.10g}" for code in codes[:4])
    return f"--missing {items}" if re.fullmatch(r"[\w.,=+-]+", items) else f"--missing '{items}'"


def _usual_codes(name: str, values: np.ndarray) -> list[str]:
    ends = np.array([values.min(), values.max()])
    suspect = is_usual_code(ends).any() or np.abs(ends).max() >= 9.9e19
    if not (suspect and (codes := np.unique(values[missing_codes(values)])).size):
        return []
    shown = listing(f"{code:g}" for code in codes)
    return [f"{name} holds {shown}, far from the rest. If that is no value, give {_dropping(name, codes)}."]


def _far_piles(name: str, distinct: np.ndarray, counts: np.ndarray) -> list[str]:
    """A few numbers at either end, beyond a gap as wide as all the rest: piled up, or like usual codes."""
    for size in range(1, min(4, distinct.size - 7)):
        for pile, rest in ((slice(-size, None), slice(-size)), (slice(size), slice(size, None))):
            codes, others = distinct[pile], distinct[rest]
            gap = max(codes[0] - others[-1], others[0] - codes[-1])
            is_pile = counts[pile].sum() >= max(3, 2 * size) and counts[pile].max() >= 3
            nines = bool(np.all(np.abs(codes) >= 88)) and all(re.match(r"-?(99|88|77)", f"{code:g}") for code in codes)
            if gap > np.ptp(others) * (0.25 if is_pile and nines else 1.0 if is_pile or nines else np.inf):
                return [
                    f"{name} has a pile of values at {listing(f'{code:g}' for code in codes)}, far from the rest "
                    f"({others[0]:g} to {others[-1]:g}). If that is no value, give {_dropping(name, codes)}."
                ]
    return []


def _negatives(name: str, distinct: np.ndarray, counts: np.ndarray) -> list[str]:
    """Negative rain; or a few negative numbers, again and again, below an amount that otherwise ends at 0 or above."""
    codes = distinct[distinct < 0]
    if not 0 < codes.size < distinct.size:
        return []
    zeros, first = counts[distinct == 0].sum(), codes.size  # the first that is not negative
    if _is_rain(name) and codes.size <= 3:
        return [
            f"{name} is negative ({listing(f'{code:g}' for code in codes)}), which rain cannot be. If that is a trace, "
            f"put trace = {codes[-1]:g} in a layout; {_dropping(name, codes)} drops it."
        ]
    if _is_rain(name) and zeros > counts.sum() / 10:
        return [f"{name} is negative, down to {codes[0]:g}, which rain cannot be. Is it another quantity?"]
    repeated = counts[:first].max() >= 3 or np.isin(codes, (-9, -9.9, -9.99)).all()
    if first > 3 or not repeated or distinct.size <= first + NEIGHBOURS:
        return []
    # The lower tail of a temperature thins out step by step. A code stands apart, or lies beside many zeros.
    apart = distinct[first] - codes[-1] > 3 * np.median(np.diff(distinct[first : first + NEIGHBOURS + 1]))
    if not apart and zeros < max(counts.sum() / 5, 3 * counts[first + 1]):
        return []
    return [_only_negative(name, codes)]


def _only_negative(name: str, codes: np.ndarray) -> str:
    return (
        f"{name} is negative only at {listing(f'{code:g}' for code in codes)}. If that is a code, give "
        f"{_dropping(name, codes)}; if it stands for none or a trace, put trace = {codes[-1]:g} in a layout."
    )


def _calms(name: str, values: np.ndarray, distinct: np.ndarray, counts: np.ndarray) -> list[str]:
    """A direction with a pile at 0 or 360 that the directions on either side of north do not share."""
    if distinct[0] < 0 or not 36 < distinct[-1] <= 360 or distinct.size < NEIGHBOURS:
        return []
    if not (_DIRECTION.search(" ".join(words(name))) or _turns_through_north(values[:SAMPLE])):
        return []
    inner = counts[(distinct > 0) & (distinct < 360)]
    for north in (0, 360):
        count = counts[distinct == north].sum()
        if _towers(count, np.r_[inner[:3], inner[-3:]]) and count >= RARE * counts.sum():
            return [
                f"{name} looks like a direction, and {count / counts.sum():.0%} of it is exactly {north}, as loggers "
                f"write in a calm. A calm has no direction: {_dropping(name, np.array([north]))} leaves those out."
            ]
    return []


def _turns_through_north(values: np.ndarray) -> bool:
    """Whether numbers up to 360 fill the compass, and now and then pass from its last eighth to its first quarter."""
    values = values[(values > 0) & (values < 360)]
    # An amount thins out upwards, and ends just short of 360 only by chance.
    if not values.size or values.max() < 335 or np.mean(values > 180) < 0.1:
        return False
    after_north_west = values[1:][values[:-1] > 315]
    return bool(np.count_nonzero(after_north_west < 90) > 1 + 0.03 * after_north_west.size)


def _towers(count: int, beside: np.ndarray) -> bool:
    """Whether a value is twice as common as any ``beside`` it, beyond chance."""
    return bool(count > 2 * beside.max() + PILE * np.sqrt(beside.max()))


def _edge_piles(name: str, distinct: np.ndarray, counts: np.ndarray) -> list[str]:
    """A pile on the least or the greatest value. Measurements thin out towards their ends, or stop at a bound."""
    if distinct.size <= NEIGHBOURS:
        return []
    for inwards in (slice(None), slice(None, None, -1)):
        edge, rest = distinct[inwards][0], distinct[inwards][1:]
        count, beside = counts[inwards][0], counts[inwards][1 : NEIGHBOURS + 1]
        if abs(edge - rest[0]) > max(abs(rest[NEIGHBOURS - 1] - rest[0]), np.ptp(rest) / 4):
            is_pile = count >= PILE + beside.max()  # it stands apart
        else:
            is_pile = _towers(count, beside) and not _is_bound(edge, rest)
        if not is_pile or count < RARE * counts.sum():
            continue
        if edge < 0 <= rest.min():
            return [_only_negative(name, np.array([edge]))]
        return [
            f"{name} has a pile of values at {edge:g} ({count / counts.sum():.0%}), at the edge of the rest "
            f"({rest.min():g} to {rest.max():g}). If that is no value, give {_dropping(name, np.array([edge]))}. If it "
            "is an instrument's limit, the true values lie beyond it."
        ]
    return []


def _is_bound(edge: float, rest: np.ndarray) -> bool:
    """Whether ``edge`` is none or all of something. The ``rest`` run from the nearest value to the farthest."""
    is_least_step = 0 < edge <= rest[0] - edge  # to which traces are rounded up
    is_full = edge > rest[0] and rest[-1] >= 0 and (edge == 1 or 97 <= edge <= 100)  # wet sensors stop short of 100 %
    return bool(edge == 0 or is_least_step or is_full)


def running_total(name: str, values: np.ndarray, site: np.ndarray) -> list[str]:
    """The warning, if any, of a variable that rises in fits and starts, keeps what it gained, and is seldom emptied."""
    steps = np.diff(values[:SAMPLE])[np.diff(site[:SAMPLE]) == 0]
    if steps.size < 20 or not steps.any():
        return []
    # A gauge mostly stands still, so its usual step is jitter, and so is a flicker of its last digit.
    jitter = max(4 * np.median(np.abs(steps)), 1.5 * np.abs(steps[steps != 0]).min())
    if _only_gains(steps, jitter, odds=3) or _only_gains(steps, 0, odds=3 if _is_rain(name) else 20):
        return [f"{name} hardly ever falls, like a running total. If it is one, take its differences first."]
    return []


def _only_gains(steps: np.ndarray, jitter: float, odds: float) -> bool:
    """Whether uneven rises outnumber falls by these ``odds``, and do not drain away in small steps as a river's do."""
    rises, falls = steps[steps > jitter], steps[steps < -jitter]
    if rises.size < max(2 * PILE, odds * falls.size + 2 * np.sqrt(rises.size)) or rises.std() < rises.mean() / 3:
        return False
    drained = -steps[np.abs(steps) <= jitter].sum()
    return bool(drained < rises.sum() / 4)
