"""A fit's candidates as plain data, so that a refit after an edit can start from them."""

from typing import Any

import numpy as np

from ..bead import Bead
from ..model.emissions import Shapes
from ..readings import Readings
from .em import Candidate, Refined
from .sizes import Spread

Solution = dict[str, Any]


def stored(ladder: list[Refined]) -> Solution:
    def plain(candidate: Candidate) -> dict[str, Any]:
        return {
            "shapes": candidate.shapes.values.tolist(),
            "reach_nm": candidate.shapes.reach_nm,
            "jumps": candidate.jumps.tolist(),
            "start": candidate.start.tolist(),
            "inactive_share": candidate.inactive_share,
            "spread": [candidate.spread.sd, candidate.spread.odd_share],
            "beads": [candidate.beads[bead].name for bead in candidate.readings.bead],
            "effects": candidate.readings.effects.round(5).tolist(),
        }

    return {
        "n_steps": {bead.name: bead.n_steps for bead in ladder[0].candidate.beads},
        "candidates": [plain(entry.candidate) for entry in ladder],
    }


def restored(solution: Solution, beads: tuple[Bead, ...]) -> list[Candidate]:
    """The candidates for these beads; none if the data have grown, or lost so much that the search should be redone."""
    before = solution["n_steps"]
    grown = any(bead.n_steps > 1.05 * before.get(bead.name, 0) for bead in beads)
    if grown or sum(bead.n_steps for bead in beads) < 0.5 * sum(before.values()):
        return []
    candidates = []
    for plain in solution["candidates"]:
        names = set(plain["beads"])
        own = tuple(bead for bead in beads if bead.name in names)
        if not own:
            break
        index = {bead.name: at for at, bead in enumerate(own)}
        rows = sorted((index[name], row) for row, name in enumerate(plain["beads"]) if name in index)
        owners, kept = np.array(rows).T
        candidates.append(
            Candidate(
                beads=own,
                shapes=Shapes(np.array(plain["shapes"]), plain["reach_nm"]),
                readings=Readings(owners, np.array(plain["effects"])[kept]),
                jumps=np.array(plain["jumps"]),
                start=np.array(plain["start"]),
                inactive_share=plain["inactive_share"],
                spread=Spread(*plain["spread"]),
            )
        )
    return candidates
