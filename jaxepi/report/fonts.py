"""Find fonts for names in scripts that matplotlib's own font lacks."""

import functools

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def choose_fonts(figure: Figure) -> list[str]:
    """Let each text fall back on installed fonts. Returns the texts that still have a character that none can draw."""
    undrawn = []
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        own = _characters_in(font_manager.findfont(text.get_fontproperties()))
        lacking = [c for c in text.get_text() if ord(c) not in own and c.isprintable()]
        families = list(map(_family_with, lacking))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))
        if None in families:
            undrawn.append(text.get_text())
    return list(dict.fromkeys(undrawn))


@functools.cache
def _family_with(character: str) -> str | None:
    # The font of last resort has every character, as a box.
    fonts = (font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name)
    upright = (font for font in fonts if font.style == "normal" and font.weight in (400, "normal"))
    return next((font.name for font in upright if ord(character) in _characters_in(font.fname)), None)


@functools.cache
def _characters_in(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
