"""The text of a table's file."""

import gzip
import zlib
from pathlib import Path

import charset_normalizer

from ...errors import DhmmError
from ..limits import MAX_TABLE_BYTES, require_table_size

# Among all encodings, Windows-1252 is often taken for another. Latin-1 reads at least the numbers of any other.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_ANY_MESS = 10.0  # Tables are no prose, so none is refused for looking unlike a language.
_PADDING = "\x1a\0"  # Old programs end a file with these.


def read_text(path: Path) -> tuple[str, tuple[str, ...]]:
    """Return it with plain spaces and ends of lines, and a warning if its encoding is a guess."""
    found = charset_normalizer.from_bytes(_read_bytes(path), cp_isolation=_ENCODINGS, threshold=_ANY_MESS).best()
    text = str(found).rstrip(_PADDING)
    if found is None or "\0" in text or not text.strip():
        raise DhmmError(f"'{path.name}' is not a text table. Export it as CSV, or give the file its right ending.")
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\r\n", "\n").replace("\r", "\n")
    if found.encoding in ("cp1252", "latin_1"):
        return text, (f"'{path.name}' is not UTF-8 and was read as Windows-1252. Numbers are safe; check any names.",)
    return text, ()


def _read_bytes(path: Path) -> bytes:
    require_table_size(path.stat().st_size)
    if path.suffix.lower() != ".gz":
        return path.read_bytes()
    try:
        with gzip.open(path) as file:
            require_table_size(file.seek(MAX_TABLE_BYTES + 1))  # It is measured before any memory is taken for it.
            file.seek(0)
            return file.read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DhmmError(f"'{path.name}' is damaged ({error}). Export it again as CSV.") from error
