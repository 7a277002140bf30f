"""Measured figures go into the docs between markers, so that each stands once and can be made again."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"


@dataclass(frozen=True)
class Row:
    """A ``target`` that is not ``met`` is said on the terminal, and so is a comparison with an ``earlier`` release.

    The page holds only what was measured.
    """

    what: str
    reference: str
    measured: str
    target: str = ""
    met: bool = True
    earlier: str = ""

    @property
    def remarks(self):
        return [self.earlier] * bool(self.earlier) + [f"MISSED: {self.target}"] * (not self.met)


def publish(pages, sections):
    """Run the sections named on the command line, or all, and rewrite their tables in the ``pages``.

    A section without a reference yields the lines of its own table.
    """
    for name in sys.argv[1:] or sections:
        reference, measure = sections[name]
        lines = [f"| | {reference} | Measured |", "|---|---|---|"] if reference else []
        for row in measure():
            lines.append(row if isinstance(row, str) else f"| {row.what} | {row.reference} | {row.measured} |")
            print(lines[-1], *getattr(row, "remarks", ()), flush=True)
        table = "\n".join([f"<!-- {name} -->", *lines, "<!-- end -->"])
        for path in (ROOT / "docs" / page for page in pages):
            text = path.read_text(encoding="utf-8")
            text = re.sub(f"<!-- {name} -->.*?<!-- end -->", lambda _, table=table: table, text, flags=re.S)
            path.write_text(text, encoding="utf-8")
