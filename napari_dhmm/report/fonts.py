"""Find installed fonts for letters that matplotlib's own font lacks, as those of Chinese names."""

from functools import cache

from matplotlib import font_manager, rcParams


@cache
def _family_with(letter: str) -> str | None:
    """Name an installed font that has this letter. The usual font is asked first."""
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if letter.isspace() or usual.get_char_index(ord(letter)):
        return str(usual.family_name)
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        # The last resort has a box for every letter.
        if not entry.name.startswith("Last Resort") and font_manager.get_font(entry.fname).get_char_index(ord(letter)):
            return str(entry.name)
    return None


def families_for(text: str) -> list[str]:
    """List the fonts that matplotlib should try in turn for this text."""
    needed = (_family_with(letter) for letter in text if not letter.isascii())
    return list(dict.fromkeys([*rcParams["font.family"], *filter(None, needed)]))


def can_be_drawn(text: str) -> bool:
    return all(letter.isascii() or _family_with(letter) for letter in text)
