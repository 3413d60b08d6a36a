"""Fonts for names in scripts that matplotlib's own font lacks. Importing this module loads matplotlib."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from functools import cache

import matplotlib
from matplotlib import font_manager
from matplotlib.font_manager import FontEntry, FontProperties, fontManager
from matplotlib.ft2font import FT2Font

from robustopt.errors import warn

_LACKING: set[str] = set()  # Letters that no installed font has.


@cache
def _letters_in(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, FT2Font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):
        return frozenset()


def _letters_of(family: str) -> frozenset[str]:
    return _letters_in(font_manager.findfont(FontProperties(family=[family])))


@cache
def _add_new_fonts() -> None:
    """matplotlib lists the system's fonts once and for all, and so misses those installed later."""
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            fontManager.addfont(path)


def _is_plain(font: FontEntry) -> bool:
    # The "Last Resort" fonts have a box for every letter.
    return (
        font.style == "normal"
        and font.weight in (400, "normal")
        and "lastresort" not in font.name.lower().replace(" ", "")
    )


def _plain_fonts() -> Iterator[FontEntry]:
    """Those without serifs first, as in the rest of a plot."""
    fonts = filter(_is_plain, fontManager.ttflist)
    yield from sorted(fonts, key=lambda font: ("Mono" in font.name, "Sans" not in font.name, font.name))


@cache
def _family_with(letter: str) -> str | None:
    _add_new_fonts()
    return next((font.name for font in _plain_fonts() if letter in _letters_in(font.fname)), None)


def families_for(text: str) -> list[str]:
    """The default font families, and after them installed ones for the letters of `text` that those lack."""
    families = list(matplotlib.rcParams["font.family"])
    for letter in filter(str.isprintable, text):
        if letter in _LACKING or any(letter in _letters_of(family) for family in families):
            continue
        if (family := _family_with(letter)) is not None:
            families.append(family)
            continue
        is_first = not _LACKING
        _LACKING.add(letter)
        if is_first:
            warn(
                f"No installed font has the letter U+{ord(letter):04X}, so names with it are drawn with boxes. Install "
                "a font for its script, and restart Python. For Chinese, Japanese and Korean that is Noto Sans CJK: "
                "`apt install fonts-noto-cjk` on Debian and Ubuntu."
            )
    return list(dict.fromkeys(families))


@contextlib.contextmanager
def said_once() -> Iterator[None]:
    """Silence matplotlib's warning, at each drawing, for each letter that has been found lacking already."""
    with warnings.catch_warnings():
        if _LACKING:
            warnings.filterwarnings("ignore", rf"Glyph ({'|'.join(str(ord(letter)) for letter in _LACKING)}) ")
            warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield
