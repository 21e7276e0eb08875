"""From the bytes of a file to its text."""

import codecs
import re
from collections.abc import Iterable

import charset_normalizer

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.table import Notes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\xff]{3,}")
_STRAY = re.compile("[\udc80-\udcff]")


def decode(raw: bytes, encoding: str | None, notes: Notes, others: bytes = b"") -> tuple[str, str | None]:
    """The text of a file, with plain line ends; and its encoding, unless that is ASCII or a mixture.

    ``others`` holds words of the files that came with it, which help to tell its code page.
    """
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"The file is not {encoding} text ({error}). Name its encoding with --encoding.") from None
        text = raw.decode(errors="surrogateescape")
        if len(_STRAY.findall(text)) < len(re.findall("[\x80-\ud7ff]", text)) / 2:
            text = _STRAY.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        else:
            encoding = _code_page(raw, others)
            text = raw.decode(encoding, errors="replace")
        read_as = encoding or "UTF-8 with stray cp1252 letters"
        notes.add(f"The file was read as {read_as}. If names look wrong, give --encoding.")
    else:
        encoding = encoding or (None if text.isascii() else "utf-8")
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" not in text:
        return text, encoding
    if re.search('[\x01-\x08]|\0[^\0,;|\t\n" ]', text):
        raise InputError("The file is not a table of text. Save it as CSV, Excel (.xlsx), Parquet or NetCDF.")
    return text.replace("\0", ""), encoding  # the padding of fixed-width exports


def foreign_words(files: Iterable[bytes]) -> bytes:
    """The words, from the start of each text file, that are no UTF-8."""
    heads = [raw[:20_000] for raw in files if not raw[:20_000].isascii() and b"\0" not in raw[:20_000]]
    words = dict.fromkeys(word for head in heads for word in _WORD.findall(head))
    return b" ".join(word for word in words if _STRAY.search(word.decode(errors="surrogateescape")))


def _code_page(raw: bytes, others: bytes) -> str:
    # A few accents among numbers are too little for statistics, and nearly always mean Western Windows.
    words = b" ".join(dict.fromkeys(_WORD.findall(raw[:1_000_000])))
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    together = b" ".join(dict.fromkeys([*others.split(), *words.split()]))
    best = charset_normalizer.from_bytes(together).best() or charset_normalizer.from_bytes(words).best()
    return best.encoding if best else "cp1252"
