"""Reading a GSLib parameter file entry by entry, as Fortran does, with errors that name the line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.sources.geoeas import fortran_number, read_lines

_COMMENT = r"\\!#"
_REPEAT = re.compile(r"(\d{1,2})\*(.+)", re.ASCII)  # 3*0.0 is three zeros


def _leading_numbers(text: str) -> tuple[list[float], bool]:
    """The numbers that open a line, and whether a comment follows them."""
    values, *comment = re.split(f"[{_COMMENT}]", text, maxsplit=1)
    numbers: list[float] = []
    for word in re.findall(r"[^\s,;]+", values):
        repeat = _REPEAT.fullmatch(word)
        number = fortran_number(repeat[2] if repeat else word)
        if number is None:
            return numbers, True
        numbers += [number] * (int(repeat[1]) if repeat else 1)
    return numbers, bool(comment)


class ParameterFile:
    """A cursor over the lines that follow START OF PARAMETERS; ``line`` is that of the last entry read."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        lines = [line.strip() for line in read_lines(path)]
        starts = [i for i, line in enumerate(lines, 1) if re.match(r"start(\s+of\b|\W*$)", line, re.IGNORECASE)]
        if not starts:
            raise InputError(f"{path} has no line START OF PARAMETERS. Put one before the first parameter.")
        self.line, self._end = starts[0], len(lines)
        # A name may open with a backslash (\\server\data.dat), so a comment is told by lacking that form.
        skipped = re.compile(r"$|[!#]|\\(?!\S+\\\S+\.\w)")
        self._rest = [(i, text) for i, text in enumerate(lines, 1) if i > self.line and not skipped.match(text)][::-1]

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error at ``line``, by default the current one."""
        return InputError(f"{self.path}, line {line or self.line}: {message}")

    @contextmanager
    def blame(self, line: int | None = None) -> Iterator[None]:
        """Put ``line``, by default the current one, on the errors of a block."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error), line) from error

    def has_numbers(self) -> bool:
        """Whether the next line opens with a number."""
        return bool(self._rest and _leading_numbers(self._rest[-1][1])[0])

    def _next(self, what: str) -> str:
        if not self._rest:
            raise self.error(f"expected {what}, found the end of the file.", self._end)
        self.line, text = self._rest.pop()
        return text

    def numbers(self, what: str, count: int, *, optional: int = 0, commented: bool = False) -> list[float]:
        """The next ``count`` numbers, then ``optional`` more, which are 0 if their line lacks them.

        Values go on over the next line unless a comment ends them; with ``commented``, even then.
        """
        what = f"{what} ({count} number{'s' * (count > 1)})"
        first = text = self._next(what)
        start, (values, closed) = self.line, _leading_numbers(text)
        while values and len(values) < count and (commented or not closed):
            more, closed = _leading_numbers(self._next(what))
            # A further line with too many values is the next entry: this one is short.
            if not more or len(values) + len(more) > count + optional:
                break
            values += more
        self.line = start
        if len(values) < count or not np.isfinite(values[: count + optional]).all():
            raise self.error(f"expected {what}, found {first[:60]!r}.")
        if len(values) > count + optional and re.match(rf"[^{_COMMENT}.a-df-z]*\d,\d", first):
            raise self.error(f"expected {what}, found {first[:60]!r}. Write decimals with a point.")
        return (values + [0.0] * optional)[: count + optional]

    def whole(self, value: float, what: str, low: int, high: float = 1e9) -> int:
        """``value`` as an integer from ``low`` to ``high``."""
        if value % 1 or not low <= value <= high:
            allowed = f"from {low} to {high:,.0f}" if high < 1e9 or value > high else f"of at least {low}"
            raise self.error(f"expected {what}, a whole number {allowed}, found {value:g}.")
        return int(value)

    def integers(self, what: str, count: int, low: int, high: float = 1e9, *, optional: int = 0) -> list[int]:
        """The next whole numbers, each from ``low`` to ``high``."""
        return [self.whole(value, what, low, high) for value in self.numbers(what, count, optional=optional)]

    def integer(self, what: str, low: int, high: float = 1e9) -> int:
        """The next whole number."""
        return self.integers(what, 1, low, high)[0]

    def trimming_limits(self) -> tuple[float, float]:
        """The next two numbers, ascending."""
        low, high = self.numbers("the trimming limits", 2)
        if low >= high:
            raise self.error(f"expected a lower trimming limit below the upper, found {low:g} and {high:g}.")
        return low, high

    def name(self, what: str) -> Path:
        """The next file name. It ends at its closing quote, else after its extension, else at a blank."""
        text = self._next(f"the name of {what}")
        head = re.split(rf"\s\s|\t|\s[{_COMMENT}-]", text)[0]
        match = (
            re.match(r"[\"'“‘]([^\"'”’]+)[\"'”’]", text)
            or re.match(rf"(.*?\w\.[a-z]\w*)(?=$|[\s{_COMMENT}])", head, re.IGNORECASE)
            or re.match(r"(\S+)", text)
        )
        if match is None or fortran_number(match[1]) is not None:
            raise self.error(f"expected the name of {what}, found {text[:60]!r}. Is a line above missing or extra?")
        return Path(match[1].replace("\\", "/"))
