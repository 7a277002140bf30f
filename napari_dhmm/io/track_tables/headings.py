"""What the headings of a track table say that its columns mean."""

import re
import unicodedata

from .sheet import Sheet

Header = list[tuple[str, str | None]]  # Per column: its name in small letters and digits, and its unit.
_NUMBERED = "(?:s|id|n|no|nr|num|number|index|idx|name|label)?"
# In order of preference.
NAMES = {
    "x": ("rawx", "x", "positionx|posx|xposition|xpos"),
    "y": ("rawy", "y", "positiony|posy|yposition|ypos"),
    "frame": ("frame", f"frame{_NUMBERED}", f"slice{_NUMBERED}", f"(?:image|img){_NUMBERED}"),
    "time": (
        "time",
        "t",
        "positiont",
        "timestamp",
        "(?:elapsed|relative|rel|absolute|abs|frame)time|times|timeelapsed",
    ),
    "bead": (
        *(f"{word}{_NUMBERED}" for word in ("bead", "particle", "track", "trajectory", "aoi")),
        "id",
        "tid",
        *(f"{word}{_NUMBERED}" for word in ("tether", "molecule", "trace", "traj", "object", "roi", "spot")),
    ),
    "field": ("field",),
    "flag": ("flag",),
    "error": ("error",),
    "quality": ("fitquality",),
}
UNITS = {
    **dict.fromkeys(("px", "pix", "pixel", "pixels"), "px"),
    **dict.fromkeys(("nm", "nanometer", "nanometers", "nanometre"), "nm"),
    **dict.fromkeys(("um", "micron", "microns", "micrometer", "micrometers", "micrometre"), "um"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "milliseconds"), "ms"),
    **dict.fromkeys(("min", "minutes"), "min"),
    **dict.fromkeys(("frame", "frames"), "frame"),
    **{unit: unit for unit in ("mm", "m", "us")},
}


def name_and_unit(cell: str) -> tuple[str, str | None]:
    text = unicodedata.normalize("NFKC", cell).lower().replace("\N{GREEK SMALL LETTER MU}", "u").strip('# "')
    if bracketed := re.fullmatch(r"(.*?)[(\[]\s*(.*?)\s*[)\]]", text):
        return re.sub(r"[\W_]", "", bracketed[1]), UNITS.get(bracketed[2], bracketed[2] or None)
    words = re.findall(r"[^\W_]+", text)
    if len(words) > 1 and words[-1] in UNITS:
        return "".join(words[:-1] if words[-2] != "in" else words[:-2]), UNITS[words[-1]]
    return "".join(words), None


def means(name: str, role: str) -> bool:
    return any(re.fullmatch(form, name) for form in NAMES[role])


def numbered_pairs(names: list[str]) -> dict[str, tuple[int, int]]:
    """By bead number, the columns of x and y in a wide table: x1, bead_1_x, X bead 1 and the like."""
    families: dict[str, dict[str, tuple[int, int]]] = {}
    for at, name in enumerate(names):
        if len(numbers := re.findall(r"\d+", name)) != 1:
            continue
        for axis in re.finditer(r"^x|x$|x(?=\d)|(?<=\d)x", name):
            if (partner := f"{name[: axis.start()]}y{name[axis.end() :]}") in names:
                families.setdefault(re.sub(r"\d+", "#", name), {})[numbers[0]] = at, names.index(partner)
    # Beside x1, a table may have x1_error or drift_x1.
    plain = [
        family for family in families if re.fullmatch(r"(?:[x#]|bead|particle|track|spot|pos|position|b|p)+", family)
    ]
    chosen = plain or list(families)
    return families[chosen[0]] if len(chosen) == 1 else {}


def _names_positions(names: list[str]) -> bool:
    plain = [name.rstrip("0123456789") for name in names]
    has_axes = all(any(means(name, role) for name in plain) for role in "xy")
    return has_axes or "axis" in plain or bool(numbered_pairs(names))


def header_of(sheet: Sheet) -> Header | None:
    """From the first row that names x and y, and from a row of units below it."""
    for at, row in enumerate(sheet.head):
        columns = [name_and_unit(cell) for cell in _split_heading(sheet, row)]
        if _names_positions([name for name, _ in columns]):
            for below in sheet.head[at + 1 :]:
                units = [name_and_unit(f"_ ({cell.strip('()[] ')})")[1] for cell in below] + [None] * len(columns)
                if set(units) & {"px", "nm", "um", "mm", "m"}:
                    columns = [(name, stated or unit) for (name, stated), unit in zip(columns, units, strict=False)]
            return columns
    return None


def headings(sheet: Sheet) -> list[str]:
    """What each column is called, or nothing."""
    width = sheet.cells.shape[1]
    rows = [row for row in sheet.head if 2 * len([cell for cell in row if cell]) > width]
    named = _split_heading(sheet, _likeliest(rows, width)) if rows else []
    return [*named, *[""] * width][:width]


def _likeliest(rows: list[list[str]], width: int) -> list[str]:
    """Of a title, names and units: the first that has a cell for every column."""
    return next((row for row in rows if len([cell for cell in row if cell]) >= width), rows[-1])


def _split_heading(sheet: Sheet, row: list[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    return re.findall(r"[^\s#]+(?:\s+[(\[]\S*)?", " ".join(row)) if sheet.separator == r"\s+" else row
