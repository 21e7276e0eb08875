"""Bringing the values of a variable to one unit."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.numbers import BLANKS
from bayes_stlcm.readers.table import Notes, counted, distinct_text, rows


class Unit(NamedTuple):
    """A value v is ``scale * v + shift`` in the base unit of its ``kind``."""

    kind: str
    scale: float = 1.0
    shift: float = 0.0


_SCALES = {
    "mass": {"petag": 1e15, "megag": 1e6, "kg": 1e3, "g": 1, "mg": 1e-3, "ug": 1e-6, "ng": 1e-9, "pg": 1e-12},
    "amount": {"mol": 1, "mmol": 1e-3, "umol": 1e-6, "nmol": 1e-9},
    "conductance": {"ms/cm": 1e3, "us/cm": 1, "ms/m": 10, "ds/m": 1e3},
    "length": {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "in": 0.0254, "ft": 0.3048, "us-ft": 1200 / 3937},
    "speed": {"m/s": 1, "km/h": 1 / 3.6, "mph": 0.44704, "kn": 1852 / 3600},
    "pressure": {"pa": 1, "hpa": 100, "kpa": 1e3, "mbar": 100, "mb": 100, "mmhg": 133.322387415},
    "flow": {"m3/s": 1, "l/s": 1e-3, "ft3/s": 0.3048**3, "cfs": 0.3048**3},
}
_UNITS = {name: Unit(kind, scale) for kind, scales in _SCALES.items() for name, scale in scales.items()}
_UNITS |= {"c": Unit("heat"), "k": Unit("heat", 1, -273.15), "f": Unit("heat", 5 / 9, -160 / 9)}
_UNITS |= {name: Unit(name) for name in ("ppm", "ppb", "%")}
_SPELLINGS = {
    "[µμ]|micro": "u",
    "milli(?=[gm])": "m",
    "nano": "n",
    "kilo": "k",
    "centi(?=m)": "c",
    r"parts per (m|b)illion": r"pp\1",
    "cubic met(?:er|re)s?": "m3",
    "met(?:er|re)s?": "m",
    "lit(?:er|re)s?": "l",
    "grams?": "g",
    "us.survey.f(?:oo|ee)t": "us-ft",
    "f(?:oo|ee)t": "ft",
    "inch(?:es)?": "in",
    "knots?|kts?": "kn",
    "percent": "%",
    r"(?:[°º]|deg(?:rees?)?)?[ _]?(c)(?:elsius|entigrade)|(?:[°º]|deg(?:rees?)?)[ _]?(c)\b": "c",
    r"(?:[°º]|deg(?:rees?)?)?[ _]?fahrenheit|(?:[°º]|deg(?:rees?)?)[ _]?f\b": "f",
    "kelvin": "k",
    " per ": "/",
    r"(?<=g)-(m3|l)$": r"/\1",
    r"[ .]?(m|l|s|kg)\^?-(?:1|(3))": r"/\1\2",
    r"[\s^]": "",
}
# Case is otherwise ignored. No litre or kilogram holds a tonne, so Mg/l is a careless mg/l.
_LARGE_MASS = re.compile(r"^\s*([MP])g\b(?![\s./]*(?:per )?(?i:[dm]?l|lit(?:er|re)|k?g|dm.?3)\b)")


@lru_cache(maxsize=4096)
def unit_of(text: str) -> Unit:
    """The unit that ``text`` spells. One that is not known is a kind of its own, whose name starts with "?"."""
    plain = _LARGE_MASS.sub(lambda match: {"M": "megag", "P": "petag"}[match[1]], text)
    plain = plain.lower().replace("³", "3").replace("⁻", "-").replace("**", "^")
    for pattern, short in _SPELLINGS.items():
        plain = re.sub(pattern, short, plain)
    top, slash, rest = plain.partition("/")
    if plain not in _UNITS and slash and top in _UNITS:
        # What follows the slash must agree in full: mg/l as N is not mg/l as NO3.
        return Unit(f"{_UNITS[top].kind}/{rest}", _UNITS[top].scale)
    return _UNITS.get(plain, Unit(f"?{plain}"))


def is_unit(text: str) -> bool:
    """Whether ``text`` spells a known unit."""
    return not unit_of(text).kind.startswith("?")


def in_one_unit(values: np.ndarray, stated: pd.Series, wanted: str, name: str, notes: Notes) -> tuple[np.ndarray, str]:
    """Convert ``values`` (n,), whose units are ``stated`` (n,), to the ``wanted`` unit or else their commonest."""
    codes, texts = distinct_text(stated)
    counts = np.bincount(codes, minlength=len(texts))
    given = sorted((i for i, text in enumerate(texts) if text.lower() not in BLANKS), key=texts.__getitem__)
    if not given:
        return values, wanted
    units = {i: unit_of(texts[i]) for i in given}
    commonest = texts[max(given, key=lambda i: sum(counts[j] for j in given if units[j] == units[i]))]
    wanted = wanted if wanted and is_unit(wanted) and is_unit(commonest) else commonest
    target = unit_of(wanted)
    other = [i for i in given if units[i] != target]
    unclear = len(given) < len(texts) and len(set(units.values())) > 1
    if unclear or any(units[i].kind != target.kind for i in other):
        shown = sorted({*(text or "none" for text in texts), wanted})
        raise InputError(
            f"{name} is given in several units: {listing(shown)} "
            f"({rows(stated.index[np.unique(codes, return_index=True)[1]])}). Convert it to one, "
            "or leave it out with --variables."
        )
    values = values.copy()
    for i in other:
        own = codes == i
        values[own] = (units[i].scale * values[own] + units[i].shift - target.shift) / target.scale
        notes.add(f"{name}: converted {counted(counts[i], 'value')} from {texts[i]} to {wanted}.")
    return values, wanted
