"""Finding what the marks beside numbers mean, as in "12.3*"."""

from collections.abc import Iterable

import numpy as np

from bayes_stlcm.data.names import listing
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.results import Offer
from bayes_stlcm.readers.applying.screening import Verdict
from bayes_stlcm.readers.cells.names import fold
from bayes_stlcm.readers.cells.numbers import GARBLED, Numbers, split_mark
from bayes_stlcm.readers.finding.flags import phrase_verdict
from bayes_stlcm.readers.finding.legends import line_on_mark
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, distinct_text, sample_texts

RARE = 0.1
"""The share of values up to which a mark is guessed to condemn them."""


def _marks_in(numbers: Numbers) -> list[str]:
    """The marks in a column, if they account for all the cells that have digits but are no numbers."""
    at = np.flatnonzero(numbers.kind == GARBLED)
    if not at.size or not all(split_mark(text)[1] for text in distinct_text(numbers.cells.iloc[at[:60]])[1]):
        return []
    return sorted({split_mark(text)[1] for text in distinct_text(numbers.cells.iloc[at])[1]} - {""})


def find_marks(located: Located, headers: Iterable[str], options: Options, notes: Notes) -> dict[str, str]:
    """The meanings that ``--valid``, ``--missing`` or else the file's legend give the marks in some columns."""
    found = {}
    for header in headers:
        numbers = located.numbers(header, options, notes)
        for mark in _marks_in(numbers):
            if mark in options.missing:
                found[mark] = "invalid"
            elif mark in options.valid or (numbers.is_numeric and "all" in options.valid):
                found[mark] = "valid"
            elif mark not in found and (numbers.is_numeric or not mark.isalpha()):
                found |= _explained(located, mark, notes)
    return found


def _explained(located: Located, mark: str, notes: Notes) -> dict[str, str]:
    line = line_on_mark(located.table, mark)
    if line is None:
        return {}
    verdict = phrase_verdict(fold(line))
    if verdict == Verdict.UNKNOWN:
        notes.alarm(
            f"Kept the numbers marked {mark}, of which the file says {line[:120]!r}. --missing '{mark}' drops them."
        )
        return {mark: "valid"}
    notes.add(f"Numbers marked {mark} were read as {verdict.name.lower()}, since the file says {line[:120]!r}.")
    return {mark: verdict.name.lower()}


def refuse_unknown_marks(offers: dict[str, Offer], notes: Notes) -> dict[str, str]:
    """Refuse variables with marks that nothing explains; or else guess that rare ones condemn their values."""
    marked = {name: marks for name, offer in offers.items() if (marks := _marks_in(offer.numbers))}
    if not marked:
        return {}
    every = ",".join(sorted({mark for marks in marked.values() for mark in marks}))
    name = next(iter(marked))
    garbled = offers[name].numbers.kind == GARBLED
    notes.refuse(
        f"{name} has numbers with a mark that the file does not explain: {offers[name].numbers.cite(garbled)}. "
        f"Give --missing '{listing([every])}' if such values are invalid, or --valid '{listing([every])}' to keep them."
    )
    share = max(np.mean(offers[name].numbers.kind == GARBLED) for name in marked)
    return dict.fromkeys(every.split(","), "invalid" if share <= RARE else "valid")


def doubt_marked_columns(located: Located, headers: Iterable[str], options: Options, notes: Notes) -> None:
    """Warn of columns that are left out as text, though they hold decimals with a mark or a unit."""
    for header in headers:
        numbers = located.numbers(header, options, notes)
        marks = [] if numbers.is_numeric else _marks_in(numbers)
        decimals = [text for text in sample_texts(numbers.cells) if marks and {".", ","} & set(split_mark(text)[0])]
        if len(decimals) > 2 and len(marks) <= 3:
            notes.alarm(
                f"{header} was left out, as its numbers have marks ({decimals[0]}). "
                f"--valid '{','.join(marks)}' reads it."
            )
