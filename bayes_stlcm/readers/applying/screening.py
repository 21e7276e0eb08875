"""Applying flags to the values beside them, and reading words such as "ND" and "trace"."""

import re
from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.readers.cells.names import fold
from bayes_stlcm.readers.cells.numbers import ABOVE, BELOW, EMPTY, NUMBER, WORD, Numbers
from bayes_stlcm.readers.table import Notes, counted, distinct_text, rows

NON_DETECT = (
    r"^[<≤]|\b(?:not?|non|un)[ -]?detect|^n\.?d\.?$|^b[dq]l$|^lo[dq]$|^lt$|^n\.?n\.?$|less than|left.?censored|"
    r"\bbelow\b.*(?:detect|report|quanti|limit|lo[dq]|m?dl)|^[^>]*< ?(?:au )?(?:seuil|limit|l[oi]?[dq]\b)"
)
TRACE = r"^(?:t|tr|traces?|spur|ip)\.?$"


class Verdict(IntEnum):
    """The meanings of flags in a layout. Of several flags on one value, the greatest counts."""

    VALID = 0
    UNKNOWN = 1
    TRACE = 2
    ABOVE = 3
    BELOW = 4
    INVALID = 5


def verdicts_of(column: pd.Series, meanings: Mapping[str, str]) -> np.ndarray:
    """The verdict on each row of a column of flags. One that has no meaning is unknown, unless it is empty."""
    codes, texts = distinct_text(column)
    found = [Verdict[meanings.get(text, "unknown" if text else "valid").upper()] for text in texts]
    return np.array(found, dtype=np.int8)[codes]


def screen(
    numbers: Numbers, flags: list[tuple[pd.Series, np.ndarray]], trace: float, name: str, notes: Notes
) -> Numbers:
    """Apply ``flags``, each its cells and verdicts, and words such as "ND". The number ``trace`` means a trace."""
    traces, words = numbers.values == trace, np.flatnonzero(numbers.kind == WORD)
    if not (flags or words.size or traces.any()):
        return numbers
    values, kind = numbers.values.copy(), numbers.kind.copy()
    if words.size:
        codes, texts = distinct_text(numbers.cells.iloc[words])
        below, faint = (np.array([bool(re.search(p, fold(text))) for text in texts]) for p in (NON_DETECT, TRACE))
        kind[words[below[codes]]], traces[words[faint[codes]]] = BELOW, True
    invalid = np.zeros(values.size, dtype=bool)
    condemned = np.any([verdict == Verdict.INVALID for _, verdict in flags], axis=0)
    for cells, verdict in flags:
        dropped = (verdict == Verdict.INVALID) & ~invalid
        invalid |= dropped
        if (lost := dropped & (kind != EMPTY)).any():
            notes.loss(f"{name}: dropped {counted(lost.sum(), 'value')} flagged as invalid {_cite(cells, lost)}")
        if (unknown := (verdict == Verdict.UNKNOWN) & (kind == NUMBER) & ~condemned).any():
            # A flag that every value has singles none out.
            report = notes.alarm if cells[(kind == NUMBER) & ~condemned].nunique(dropna=False) > 1 else notes.doubt
            report(f"{name}: kept {counted(unknown.sum(), 'value')} with an unknown flag {_cite(cells, unknown)}")
        kind[verdict == Verdict.BELOW], kind[verdict == Verdict.ABOVE] = BELOW, ABOVE
        marked = verdict == Verdict.TRACE
        if not np.any(np.abs(values[marked]) > 0):  # beside other values, T is some other flag
            traces |= marked
    traces &= ~invalid
    if traces.any():
        notes.add(f"{name}: read {counted(traces.sum(), 'trace')} as 0 ({rows(numbers.cells.index[traces])}).")
    values[traces], kind[traces] = 0.0, NUMBER
    values[invalid], kind[invalid] = np.nan, EMPTY
    return Numbers(values, kind, numbers.cells)


def _cite(flags: pd.Series, which: np.ndarray) -> str:
    shown = listing(sorted(text or "empty" for text in distinct_text(flags[which])[1]))
    return f"({flags.name} is {shown} in {rows(flags.index[which])}); --valid names the flags to keep."
