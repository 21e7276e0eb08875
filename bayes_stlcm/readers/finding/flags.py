"""Finding what flags say of the values beside them: valid, invalid, beyond a limit, or a trace."""

import re
from collections.abc import Sequence

import pandas as pd

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.applying.screening import NON_DETECT, TRACE, Verdict
from bayes_stlcm.readers.cells.names import fold
from bayes_stlcm.readers.cells.numbers import BLANKS
from bayes_stlcm.readers.cells.units import is_unit
from bayes_stlcm.readers.table import distinct_text

# The first that is found in a flag, or in its legend, decides.
_PHRASES = (
    (r"^(?:no|without) (?:error|fault|flag)|not (?:yet )?validated", Verdict.VALID),
    (NON_DETECT, Verdict.BELOW),
    (r"^[>≥]|^gt$|greater than|over.?range|\babove\b.*(?:range|quanti|limit)", Verdict.ABOVE),
    (
        r"\b(?:invalid|no[tn]? valid|ungultig|reject|suspect|suspicious|bad\b|fail|error|erroneous|fault|missing|"
        r"calibration|cal$|maint|void|outlier|doubt|questionable|dubious|unusable|do not use|wrong|malfunction|"
        r"incorrect|not ok|nok$|douteu|annul)",
        Verdict.INVALID,
    ),
    (TRACE + r"|\btrace\b", Verdict.TRACE),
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


def phrase_verdict(text: str) -> Verdict:
    """What words in lower case, in a flag or in a legend, say of a value."""
    return next((verdict for pattern, verdict in _PHRASES if re.search(pattern, text)), Verdict.UNKNOWN)


def _parts(flag: str) -> list[str]:
    """The codes in a cell such as "A:e" or "V ugm-3". A phrase is one code."""
    parts = [part for part in re.split(r"[\s,;:|]+", re.sub(r"\(.*\)", "", flag)) if part]
    parts = [part for part in parts if len(part) < 3 or not is_unit(part)]
    return parts if parts and max(map(len, parts)) <= 3 and phrase_verdict(flag) != Verdict.INVALID else [flag]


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
    if "remark" in header and phrase_verdict(code) == Verdict.INVALID and not re.match("invalid|reject|suspect", code):
        return Verdict.UNKNOWN  # free text may speak of a fault without condemning the value
    return Verdict.INVALID if code == "r" and re.search("qualifier|lab", header) else phrase_verdict(code)


def flag_meanings(column: pd.Series, lines: Sequence[str], named_valid: Sequence[str]) -> dict[str, str]:
    """What each cell of a column of flags means. The file's ``lines`` may hold their legend."""
    texts = distinct_text(column)[1]
    flags = [fold(text) for text in texts]
    header = key(str(column.name))
    valid = {fold(flag) for flag in named_valid}
    if {"moderate", "unhealthy"} & set(flags):  # classes of an index, not flags
        return dict.fromkeys(texts, "valid")
    legend = {
        fold(found[0] or found[2]): phrase_verdict(fold(found[1] or found[3]))
        for line in lines
        for found in _LEGEND.findall(line)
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
    return {text: verdict.name.lower() for text, verdict in sorted(zip(texts, verdicts, strict=True))}
