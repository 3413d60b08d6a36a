"""From text in any encoding, with any line ends, to UTF-8 lines that each end in a line feed."""

from __future__ import annotations

import codecs
import re

from robustopt.data._notes import Notes, option, shown
from robustopt.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What the error handler "surrogateescape" makes of bytes that are not UTF-8.
_STRAY = re.compile("[\udc80-\udcff]+")
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")


def as_utf8(content: bytes, encoding: str | None, notes: Notes) -> bytes:
    encoding = encoding or _marked(content[:2000])
    if encoding or not content.isascii():
        content = _decode(content, encoding, notes).lstrip("\ufeff").encode(errors="replace")
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise ModelError(f"It is not CSV, Excel or Parquet, or it needs another {option('encoding')}.")
    if b"\r" in content:
        # Windows writes the first of these when a program's own "\r\n" goes through text mode.
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def _marked(start: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return marked


def _decode(content: bytes, encoding: str | None, notes: Notes) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ModelError(f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    text = None if encoding else _western(content)
    if text is None:
        line = content.count(b"\n", 0, start) + 1
        raise ModelError(f"Line {line} is not valid {encoding or 'UTF-8'} text. Set {option('encoding')}.")
    place = len(content[:start].decode())
    word = re.search(r"\w{0,20}[^\0-\x7f]+\w{0,20}", text[max(place - 20, 0) :])
    notes.warn(
        f"The text is not all UTF-8; read the rest as Windows-1252, which gives {shown(word and word[0])}. "
        f"If that is garbled, set {option('encoding')}."
    )
    return text


def _western(content: bytes) -> str | None:
    """The text as Windows-1252. Where UTF-8 has had a few such letters pasted in, only those are."""
    text = content.decode(errors="surrogateescape")
    start = text[: 2**20]
    try:
        if len(_DECODED.findall(start)) < len("".join(_STRAY.findall(start))):
            return content.decode("cp1252")
        return _STRAY.sub(lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252"), text)
    except UnicodeError:
        return None
