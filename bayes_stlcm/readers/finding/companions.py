"""Finding the columns that accompany a column of values: its flags, its unit and its detection limit."""

import re
from collections import Counter
from typing import NamedTuple

import pandas as pd

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.cells.names import is_bookkeeping, role_of, words
from bayes_stlcm.readers.table import Table, distinct_text, sample_texts

_FLAG = (
    "[mq]?flags?|qc|qa|status|stato|estado|statut|etat|(?:in)?valid(?:ity|ated|ation|ado|acion|ite|ita|o|e)?|"
    "verification|quality|qualite|qualitat|qual|qualifiers?|qualification|remarks?|remarque|approval|detectioncondition|cens(?:ored)?|"
    "(?:non)?detect(?:ed)?|bdl|operator|sign|symbol|attributes"
)
_PADDING = (
    "result|measure(?:ment)?|data|value|code|cd|identifier|text|level|lab|sample|name|indicator|is|de|notation|label|"
    "libelle|mnemo"
)
_KINDS = {
    "limit unit": re.compile(r".*(?:limit|lod|mdl).*(?:units?|unitcode|uom)"),
    "flag": re.compile(rf"(?:{_PADDING})*(?:{_FLAG})(?:{_FLAG}|{_PADDING})*"),
}
# Cells that make a column one of flags, whatever it is called.
_TELLING = re.compile(
    r"[<>≤≥]=?|(?:in|not |non )valid[eo]?|ungültig|incorrecte?|"
    r"reject(?:ed)?|suspect|(?:not|non)[ -]?detect(?:ed)?",
    re.IGNORECASE,
)
_SHORT = ("q", "f", "v", "cd", "code")


class Companion(NamedTuple):
    """A "flag", "unit", "limit" or "limit unit", of the column ``owner`` or, if None, of the whole row."""

    kind: str
    owner: str | None


def _kind(name: str) -> str | None:
    found = next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(key(name)[:80])), None)
    return found or role_of(name, "unit", "limit")


def unnumbered(header: str) -> str:
    """A header without the number that its repeats were given."""
    return re.sub(r" #\d+$", "", header)


def holds_codes(column: pd.Series) -> bool:
    """Whether a column holds words or a few whole numbers, as flags do."""
    texts = distinct_text(column.iloc[:: len(column) // 5000 + 1])[1]
    numbers = [text for text in texts if re.fullmatch(r"-?\d*[.,]?\d+", text)]
    return len(numbers) <= 16 and all(re.fullmatch(r"-?\d+(?:[.,]0)?", text) for text in numbers)


def _tells(column: pd.Series) -> bool:
    head = set(map(str, column.iloc[:100])) if column.dtype.kind == "O" else None
    if head is None or len(head) > 12 or re.search(r"\d", "".join(head)):
        return False
    texts = distinct_text(column)[1]
    return (
        len(texts) <= 12 and any(map(_TELLING.fullmatch, texts)) and not any(re.search(r"\d", text) for text in texts)
    )


def _are_indicators(table: Table, bare: list[str], header: str) -> bool:
    """Whether a repeated header, unlike its neighbours, is only ever above single digits or letters."""
    at = [i for i, name in enumerate(bare) if name == header]
    if any(bare.count(bare[i - 1]) > 1 and bare.count(bare[(i + 1) % len(bare)]) > 1 for i in at):
        return False
    return all(len(text) == 1 for i in at[:20] for text in sample_texts(table.cells.iloc[:, i]))


def _stand_before(bare: list[str], header: str) -> bool:
    """Whether the first of a header's repeats follows a key, such as the date, and the last has a column after it."""
    first = bare.index(header)
    after_key = first == 0 or is_bookkeeping(bare[first - 1]) or role_of(bare[first - 1], "x", "y", "lon", "lat")
    return bool(after_key) and bare[-1] != header


def companions(table: Table, *, by_position: bool = False) -> dict[str, Companion]:
    """The columns that accompany others.

    One such as "NO2 flag" names its owner. One such as "flag" belongs to the column before it if its header is
    repeated, or ``by_position``; but repeats that start before any values belong each to the column after it.
    """
    owners = {key(name): name for name in reversed(table.columns)}
    bare = [unnumbered(name) for name in table.columns]
    counts = Counter(bare)
    found, last = {}, None
    for name, plain in zip(table.columns, bare, strict=True):
        own = None
        repeated = counts[plain] > 1
        is_flag = _tells(table.cells[name]) or (repeated and _are_indicators(table, bare, plain))
        if kind := _kind(plain) or ("flag" if is_flag else None):
            if repeated and _stand_before(bare, plain):
                own = Companion(kind, table.columns[table.columns.index(name) + 1])
            else:
                own = Companion(kind, last if by_position or repeated else None)
        whole = key(name)[:120]
        for i in range(len(whole) - 1, 0, -1) if not _kind(plain) else ():
            for owner, rest in ((whole[:i], whole[i:]), (whole[-i:], whole[:-i])):
                # NO2 is no companion of NO, nor is a station's code a flag.
                known = (
                    not (own and own.owner and i < len(key(own.owner)))
                    and owner in owners
                    and not is_bookkeeping(owners[owner])
                )
                short = rest in _SHORT and (rest in words(name) or (whole.startswith("q") and name.isupper()))
                if known and (kind := "flag" if short else _kind(rest) or (own and own.kind)):
                    own = Companion(kind, owners[owner])
        if own and (own.kind == "limit" or holds_codes(table.cells[name])):
            found[name] = own
        else:
            last = name
    return found
