"""What flags say of the values beside them: valid, invalid, beyond a limit, or a trace."""

import re
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.readers.cells.names import fold
from bayes_stlcm.readers.cells.numbers import ABOVE, BELOW, BLANKS, EMPTY, NUMBER, WORD, Numbers
from bayes_stlcm.readers.cells.units import is_unit
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, counted, distinct_text, rows


class Verdict(IntEnum):
    """Of several flags on one value, the greatest counts."""

    VALID = 0
    UNKNOWN = 1
    TRACE = 2
    ABOVE = 3
    BELOW = 4
    INVALID = 5


_NON_DETECT = (
    r"^[<≤]|\b(?:not?|non|un)[ -]?detect|^n\.?d\.?$|^b[dq]l$|^lo[dq]$|^lt$|^n\.?n\.?$|less than|left.?censored|"
    r"\bbelow\b.*(?:detect|report|quanti|limit|lo[dq]|m?dl)|^[^>]*< ?(?:au )?(?:seuil|limit|l[oi]?[dq]\b)"
)
_TRACE = r"^(?:t|tr|traces?|spur|ip)\.?$"
# The first that is found in a flag, or in its legend, decides.
_PHRASES = (
    (r"^(?:no|without) (?:error|fault|flag)|not (?:yet )?validated", Verdict.VALID),
    (_NON_DETECT, Verdict.BELOW),
    (r"^[>≥]|^gt$|greater than|over.?range|\babove\b.*(?:range|quanti|limit)", Verdict.ABOVE),
    (
        r"\b(?:invalid|no[tn]? valid|ungultig|reject|suspect|suspicious|bad\b|fail|error|erroneous|fault|missing|"
        r"calibration|cal$|maint|void|outlier|doubt|questionable|dubious|unusable|do not use|wrong|malfunction|"
        r"incorrect|not ok|nok$|douteu|annul)",
        Verdict.INVALID,
    ),
    (_TRACE + r"|\btrace\b", Verdict.TRACE),
    (
        r"valid|gultig|verif|ratif|provis|prelim|approv|accept|final|good|\bok\b|pass|estimat|historical|checked|"
        r"\braw\b|normal|> seuil de quanti|correct|detected|^(?:=|v|va|p|a|e)$",
        Verdict.VALID,
    ),
)
_YES, _NO = {"true", "t", "yes", "y", "s", "si", "ja", "oui", "1"}, {"false", "f", "no", "n", "nein", "non", "0"}
# What yes and no mean in a column whose name has this in it.
_ANSWERS = (
    ("invalid", Verdict.INVALID, Verdict.VALID),
    ("nondetect|cens|bdl", Verdict.BELOW, Verdict.VALID),
    ("detect(?!ion)", Verdict.VALID, Verdict.BELOW),
    ("valid(?!at|ad)", Verdict.VALID, Verdict.INVALID),
)
# Letters mean different things to different agencies: these are invalid in a column that also has one of those.
_INVALID_BESIDE = {"n": {"v"}, "i": {"v", "a"}, "s": {"v", "p", "r"}, "na": {"va"}, "": {"va"}, "r": {"u", "j"}}
_LEGEND = re.compile(
    r"(?:^[#\s]*(\w{1,4})(?:\s{2,}|\t|\s*[-:]\s+)(.+))|(?<!\w)(\w{1,4}) ?= ?([^=,;\[]+?)(?=\s+\S{1,4} ?=|[,;\[]|$)"
)


def _phrase(text: str) -> Verdict:
    return next((verdict for pattern, verdict in _PHRASES if re.search(pattern, text)), Verdict.UNKNOWN)


def _parts(flag: str) -> list[str]:
    """The codes in a cell such as "A:e" or "V ugm-3". A phrase is one code."""
    parts = [part for part in re.split(r"[\s,;:|]+", re.sub(r"\(.*\)", "", flag)) if part]
    parts = [part for part in parts if len(part) < 3 or not is_unit(part)]
    return parts if parts and max(map(len, parts)) <= 3 and _phrase(flag) != Verdict.INVALID else [flag]


def _verdict(code: str, header: str, beside: set[str], legend: dict[str, Verdict]) -> Verdict:
    if legend.get(code, Verdict.UNKNOWN) != Verdict.UNKNOWN:
        return legend[code]
    if _INVALID_BESIDE.get(code, set()) & beside and not (code == "r" and "p" in beside):
        return Verdict.INVALID
    if code in BLANKS:
        return Verdict.VALID
    whole = re.fullmatch(r"-?\d+", code)
    for name, yes, no in _ANSWERS:
        if re.search(name, header):
            if code in _YES | _NO or (whole and no == Verdict.INVALID):
                return yes if code in _YES or (whole and int(code) > 0) else no
            break
    if header.endswith("qflag") and re.fullmatch("[a-z]", code):  # the letter names the check that failed
        return Verdict.INVALID
    laboratory = re.search("qual(?!it)|lab|remark", header) or "j" in beside
    if laboratory and code in ("u", "uj", "j"):
        return Verdict.VALID if code == "j" else Verdict.BELOW
    if (whole and "verif" in header) or (code == "r" and "p" in beside):
        return Verdict.VALID
    if "remark" in header and _phrase(code) == Verdict.INVALID and not re.match("invalid|reject|suspect", code):
        return Verdict.UNKNOWN  # free text may speak of a fault without condemning the value
    return Verdict.INVALID if code == "r" and re.search("qualifier|lab", header) else _phrase(code)


def read_flags(column: pd.Series, above: Sequence[str], options: Options) -> np.ndarray:
    """The verdict on each row of a column of flags. The lines ``above`` the header may hold their legend."""
    codes, texts = distinct_text(column)
    flags, header, valid = [fold(text) for text in texts], key(str(column.name)), {fold(v) for v in options.valid}
    if {"moderate", "unhealthy"} & set(flags):  # classes of an index, not flags
        return np.zeros(len(column), dtype=np.int8)
    legend = {
        fold(found[0] or found[2]): _phrase(fold(found[1] or found[3]))
        for line in above[:500]
        for found in _LEGEND.findall(line[:1000])
    }
    parts = [_parts(flag) for flag in flags]
    beside = {part for own in parts for part in own}
    verdicts = [max(_verdict(part, header, beside, legend) for part in own) for own in parts]
    for i, fields in enumerate(flag.split(",") for flag in flags):
        if header.endswith("attributes"):  # how it was measured, which check failed, and the source
            failed = len(fields) > 2 and not fields[0].isdigit() and re.fullmatch("[a-z]", fields[1].strip())
            verdicts[i] = Verdict.INVALID if failed else Verdict.TRACE if fields[0] == "t" else Verdict.VALID
    if valid and (valid & {*beside, *flags} or Verdict.UNKNOWN in verdicts or "all" in valid):
        for i, verdict in enumerate(verdicts):
            named = "all" in valid or flags[i] in valid or valid.issuperset(parts[i])
            if verdict not in (Verdict.BELOW, Verdict.ABOVE) and (named or flags[i] not in BLANKS):
                verdicts[i] = Verdict.INVALID if not named else verdict if verdict == Verdict.TRACE else Verdict.VALID
    return np.array(verdicts, dtype=np.int8)[codes]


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
        below, faint = (np.array([bool(re.search(p, fold(text))) for text in texts]) for p in (_NON_DETECT, _TRACE))
        kind[words[below[codes]]], traces[words[faint[codes]]] = BELOW, True
    invalid = np.zeros(values.size, dtype=bool)
    for cells, verdict in flags:
        dropped = (verdict == Verdict.INVALID) & ~invalid
        invalid |= dropped
        for which, report, words_ in (
            (dropped & (kind != EMPTY), notes.loss, "dropped {} flagged as invalid"),
            ((verdict == Verdict.UNKNOWN) & (kind == NUMBER), notes.doubt, "kept {} with an unknown flag"),
        ):
            if which.any():
                shown = listing(sorted(text or "empty" for text in distinct_text(cells[which])[1]))
                report(
                    f"{name}: {words_.format(counted(which.sum(), 'value'))} ({cells.name} is {shown} in "
                    f"{rows(cells.index[which])}); --valid names the flags to keep."
                )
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


def stated_number(above: Sequence[str], pattern: str, name: str | None = None) -> float:
    """The one number that ``pattern`` finds in the lines ``above`` the header, or in those about ``name``; else NaN."""
    about = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)" if name else "", re.IGNORECASE)
    pattern = pattern.format(r"(-?\d+(?:\.\d+)?)(?![.,]?\d)")
    found = {
        float(m[1]) for line in above[:500] if about.search(line) and (m := re.search(pattern, line, re.IGNORECASE))
    }
    return found.pop() if len(found) == 1 else np.nan
