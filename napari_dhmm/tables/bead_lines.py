"""Each bead's line in a table that people read, with the same lifetimes as lead the answer."""

from typing import Any

from ..kinetics.summary.bead_fit import NOT_FITTED
from ..traces.trace import Flag
from . import wording
from .result import ResultTables

_VERDICTS = {
    "looping": "looping",
    "no_transitions": "no transitions",
    "too_short": "too short",
    "misfit": "model does not fit",
}


class BeadLines:
    def __init__(self, results: ResultTables) -> None:
        self._results = results
        is_resolved = wording.leading_lifetimes(wording.by_quantity(results.population)) == wording.RESOLVED_DWELLS
        self.quantities = wording.RESOLVED_DWELLS if is_resolved else wording.PAPERS_LIFETIMES
        lifetimes = map(wording.heading, self.quantities)
        self.headings = (
            "Bead",
            "Status",
            "RMS (nm)",
            "Verdict",
            "States",
            *lifetimes,
            "Time looped",
            "Loops",
            "Left out",
        )

    def cells(self, row: Any) -> list[str]:
        """Word one row of ``ResultTables.summary``. Junk has no verdict, since it is in no state."""
        fit = [""] * 6
        if isinstance(row.get("verdict"), str) and row["status"] != "junk":
            fit[0] = _VERDICTS[row["verdict"]]
            if row["verdict"] not in NOT_FITTED:
                lifetimes, looped = wording.lifetimes(row, self.quantities), wording.percent(row["looped_fraction"])
                fit[1:] = [f"{row['n_states']:.0f}", *lifetimes, looped, f"{row['n_events']:.0f}"]
        left_out = sum(row.get(f"{flag.name.lower()}_fraction", 0) for flag in Flag)
        name = self._results.name_of(row["bead"])
        return [name, _status(row), wording.number(row["rms_nm"]), *fit, f"{left_out:.1%}"]

    def table(self, n_rows: int) -> list[list[str]]:
        """Give the headings, and the lines of the first beads."""
        return [list(self.headings), *map(self.cells, self._results.summary.head(n_rows).to_dict("records"))]


def _status(row: Any) -> str:
    set_apart = row["status"] == "ok" and row.get("pooled") in (False,) and row["verdict"] not in NOT_FITTED
    return "not pooled" if set_apart else row["status"].replace("_", " ")
