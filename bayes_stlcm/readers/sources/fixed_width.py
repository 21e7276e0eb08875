"""Finding the columns of a table that is aligned by blanks."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

_MEASURED = re.compile(r"[-+]?\d*[.,]\d+\S?")
_NUMBERS = re.compile(r"[-+]?[\d.,]+(?: +[-+]?[\d.,]+)*")


def with_tabs(text: str) -> str | None:
    """``text`` with tabs between its columns, if they are aligned and blanks alone would not part them."""
    head, *lines = text.expandtabs().split("\n")
    names = head.lstrip("# ").split()
    body = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    if '"' in head or all(len(line.split()) == len(names) for line in body):
        return None
    body = body[:: len(body) // 20_000 + 1]
    if max(map(len, body)) > 2000:
        return None
    every = _starts([head, *body])
    starts = [at for at, name in zip(every, _cut(head, every), strict=True) if name.strip("#")] or [0]
    if len(starts) == len(names) > 2 and _has_unnamed(body, starts, every):
        starts = every
        names = [name or f"Unnamed: {i + 1}" for i, name in enumerate(_cut(head, starts))]
    elif len(starts) > 2 and _parts_numbers(body, starts) and 4 * len(starts) >= 3 * len(names):
        names = _cut(head, starts)
    else:  # the header is not aligned with its columns
        starts = _starts_without_header(body, len(names))
        if not len(names) - 1 <= len(starts) <= len(names) or not _parts_numbers(body, starts):
            return None
    rows = (line if line.startswith("#") else "\t".join(_cut(line, starts)) for line in lines)
    return "\n".join(["\t".join(names), *rows])


def cut_at_widths(text: str, widths: Sequence[int]) -> str:
    """``text`` with tabs between columns of these ``widths``. What lies beyond the last is left out."""
    edges = list(pairwise([0, *accumulate(widths)]))
    return "\n".join("\t".join(line[a:b].strip() for a, b in edges) for line in text.expandtabs().split("\n"))


def _has_unnamed(body: list[str], named: list[int], every: list[int]) -> bool:
    """Whether something stands under no name to the right of a column of numbers, such as a count or a remark."""
    cells = [_cut(line, every) for line in body[:300]]
    for i in range(1, len(every)):
        before = [row[i - 1] for row in cells if row[i - 1]]
        if every[i] not in named and 2 * sum(bool(_MEASURED.fullmatch(cell)) for cell in before) > len(before):
            return True
    return False


def _cut(line: str, starts: list[int]) -> list[str]:
    return [line[a:b].strip() for a, b in pairwise([0, *starts[1:], len(line) + starts[-1]])]


def _starts(lines: list[str]) -> list[int]:
    """The positions that some line fills, after one that all leave blank."""
    filled = (np.array(lines).view(np.uint32).reshape(len(lines), -1) > 32).any(axis=0)
    return np.flatnonzero(np.diff(filled, prepend=False) & filled).tolist()


def _starts_without_header(body: list[str], count: int) -> list[int]:
    """Where about ``count`` columns start. A single blank within every name may seem to part two."""
    starts = _starts(body)
    for i in range(len(starts) - 1, 0, -1):
        text_before = any(re.search(r"[^\W\d]", _cut(line, starts)[i - 1]) for line in body[:300])
        if len(starts) > count and text_before and any(line[starts[i] - 2 : starts[i] - 1].strip() for line in body):
            del starts[i]
    return starts


def _parts_numbers(body: list[str], starts: list[int]) -> bool:
    return not any(" " in cell and _NUMBERS.fullmatch(cell) for line in body[:300] for cell in _cut(line, starts))
