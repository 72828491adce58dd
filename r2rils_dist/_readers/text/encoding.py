"""From the bytes of a text file to UTF-8."""

from __future__ import annotations

import codecs
import re

import numpy as np

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNDEFINED = list(b"\x81\x8d\x8f\x90\x9d")
_SYMBOLS = list(b"\xa3\xa5\xaf\xb3\xb9\xbf")  # in Windows-1252; in Windows-1250 they are Polish letters
_SURELY_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]")
_FIELD_WITH_HIGH_BYTES = re.compile(rb"(?<![^\r\n\t,;|:])[^\r\n\t,;|:\x80-\xff]*+[\x80-\xff][^\r\n\t,;|:]*+")

# What Windows-1252 makes of common letters of Windows-1250, unless they stand as western words have them.
_EASTERN = "|".join(
    [
        "[Ÿ£¥ª¯³¹º¼¾¿ÆæÌìÐðÒòØøÙùÞþ]",
        "(?<!o)[Ûû](?!l)",  # goût, brûlée
        r"[ÈèÊê](?![b-df-hl-np-tv]{1,2}e|que|[st]\b)",  # crème, fête, après
        "[Ññ](?![aeiouAEIOUáéíó])",  # año
        "[ÃãÕõ](?![eoEO])",  # são
        "[Œœ](?![ui])",  # cœur
        "(?<![ao])[Ïï]",  # naïve
    ]
)
_LETTER = "[A-Za-zŠšŽžŒœŸ¡-ÿ]"
_EASTERN_WORD = re.compile(
    f"(?<!{_LETTER})(?={_LETTER}{{2}}){_LETTER}{{0,40}}?(?:{_EASTERN}){_LETTER}{{0,40}}"
)


class NotWestern(Exception):
    """Bytes that are neither UTF-8 nor likely to be Windows-1252."""

    def __init__(self, position: int) -> None:
        self.position = position


def encoding_of(head: bytes, given: str | None) -> str | None:
    """The codec for a file that starts so. None stands for UTF-8, with Windows-1252 where that fails."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith(codecs.BOM_UTF8):
        return None
    if given:
        return given
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def as_utf8(data: bytes) -> tuple[bytes, bool]:
    """Whole lines as UTF-8, and whether any were Windows-1252.

    Each field is judged alone, so an id reads the same wherever it stands in the file.
    """
    try:
        data.decode()
        return data, False
    except UnicodeDecodeError:
        pass
    if data.decode(errors="ignore").isascii():  # no UTF-8 at all
        return _from_western(data, 0), True
    return _FIELD_WITH_HIGH_BYTES.sub(_field_as_utf8, data), True


def eastern_reading(data: bytes) -> tuple[str, str] | None:
    """A word that is not UTF-8, as Windows-1252 and as Windows-1250 read it, if any differs in the two."""
    without_utf8 = re.sub("[^\0-\x7f\udc80-\udcff]", " ", data.decode(errors="surrogateescape"))
    found = _EASTERN_WORD.search(without_utf8.encode(errors="surrogateescape").decode("cp1252", "replace"))
    return (found[0], found[0].encode("cp1252").decode("cp1250", "replace")) if found else None


def _field_as_utf8(field: re.Match[bytes]) -> bytes:
    try:
        field[0].decode()
        return field[0]
    except UnicodeDecodeError:
        if not _SURELY_UTF8.search(field[0]):
            return _from_western(field[0], field.start())
    # UTF-8 with a stray byte, as an edit in the wrong editor leaves it.
    return re.sub(
        "[\udc80-\udcff]+",
        lambda stray: _from_western(stray[0].encode(errors="surrogateescape"), field.start()).decode(),
        field[0].decode(errors="surrogateescape"),
    ).encode()


def _from_western(data: bytes, position: int) -> bytes:
    codes = np.frombuffer(data + b" ", np.uint8)
    high = np.flatnonzero(codes > 0x7F)
    high = high[codes[high] != 0xA0]  # no-break spaces may come in runs
    in_a_word = (codes[high - 1] >= ord("A")) & (codes[high + 1] >= ord("a")) & (codes[high + 1] <= ord("z"))
    foreign = np.isin(codes[high], _UNDEFINED) | (np.isin(codes[high], _SYMBOLS) & in_a_word)
    # Western words have no long runs of accented letters, while Cyrillic, Greek and East Asian ones do.
    foreign[:-3] |= high[3:] - high[:-3] == 3
    if foreign.any():
        raise NotWestern(position + int(high[foreign.argmax()]))
    return data.decode("cp1252").encode()
