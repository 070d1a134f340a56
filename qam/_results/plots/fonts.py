"""Fonts for the characters that matplotlib's default lacks, such as Chinese and Japanese."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def add_fallbacks(figure: Figure) -> None:
    for text in _unusual_texts(figure):
        found = (_family_with(character) for character in _lacking(text))
        text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, found))])


def lacks_glyphs(figure: Figure) -> bool:
    """Whether it has a character that no font of this machine holds."""
    return any(_family_with(c) is None for text in _unusual_texts(figure) for c in _lacking(text))


def _unusual_texts(figure: Figure) -> Iterator[Text]:
    return (text for text in figure.findobj(Text) if not text.get_text().isascii())


def _lacking(text: Text) -> list[str]:
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    return [c for c in text.get_text() if c.isprintable() and not font.get_char_index(ord(c))]


@cache
def _family_with(character: str) -> str | None:
    for family, path in _families().items():
        with suppress(OSError, RuntimeError):
            if font_manager.get_font(path).get_char_index(ord(character)):
                return family
    return None


@cache
def _families() -> dict[str, str]:
    """Sans serifs first. matplotlib's list is only as new as its cache, so later fonts are added."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    upright = (f for f in manager.ttflist if f.style == "normal" and "Last" not in f.name)
    fonts = sorted(
        upright, key=lambda font: ("Sans" not in font.name, "Mono" in font.name, font.name)
    )
    return {font.name: font.fname for font in fonts}
