"""range_changes.csv: what changed a tether's range for good."""

import numpy as np
import pandas as pd

from ..messages.diagnostics import Diagnostic
from ..physics.ruler import Ruler

_COLUMNS = (
    *("bead_id", "kind", "time_s", "before_nm", "after_nm", "before_bp", "after_bp"),
    *(f"shortening{part}_{unit}_per_s" for unit in ("nm", "bp") for part in ("", "_low", "_high")),
)
_KINDS = {
    "step": "step",
    **dict.fromkeys(("steady_change", "steady_changes"), "steady"),
    **dict.fromkeys(("shortened", "shorter_throughout"), "against_control"),
}


def range_changes_table(diagnostics: list[Diagnostic], ruler: Ruler | None) -> pd.DataFrame:
    """What holds for the whole pool has the id 'all'."""
    rows = []
    for found in diagnostics:
        if found.code not in _KINDS:
            continue
        levels_nm = np.array([found.values["before_nm"], found.values["after_nm"]], float)
        lengths_bp = ruler.length_bp(levels_nm) if ruler else np.full(2, np.nan)
        nm_per_s = np.array(found.values.get("nm_per_s", [np.nan] * 3), float)
        bp_per_s = nm_per_s * np.diff(lengths_bp) / (np.diff(levels_nm) + 1e-12)
        who = "all" if found.bead is None or found.code == "steady_changes" else found.bead
        time_s = found.values.get("time_s", np.nan)
        rows.append((who, _KINDS[found.code], time_s, *levels_nm, *lengths_bp, *nm_per_s, *bp_per_s))
    return pd.DataFrame(rows, columns=list(_COLUMNS)).round(5)
