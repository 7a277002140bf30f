"""A fit's candidates as plain data, so that a refit after an edit can start from them."""

from typing import Any

import numpy as np

from ..bead import Bead
from ..evidence import SLIGHT_SHARE
from ..model.emissions import Emissions
from .em import Candidate, Refined

Solution = dict[str, Any]


def stored(by_size: list[Refined]) -> Solution:
    def plain(candidate: Candidate) -> dict[str, Any]:
        return {
            "emissions": candidate.emissions.values.tolist(),
            "reach_nm": candidate.emissions.reach_nm,
            "rates_per_s": candidate.rates_per_s.tolist(),
            "start": candidate.start.tolist(),
            "inactive_share": float(candidate.inactive_share),
            "effects": dict(
                zip((bead.name for bead in candidate.beads), candidate.effects.round(5).tolist(), strict=True)
            ),
        }

    n_steps = {bead.name: bead.n_steps for bead in by_size[0].candidate.beads}
    return {"n_steps": n_steps, "candidates": [plain(entry.candidate) for entry in by_size]}


def restored(solution: Solution, beads: tuple[Bead, ...]) -> list[Candidate]:
    """The candidates for these beads; none if the data have grown, or lost so much that the search should be redone."""
    before, candidates = solution["n_steps"], []
    grown = any(bead.n_steps > (1 + SLIGHT_SHARE) * before.get(bead.name, 0) for bead in beads)
    if grown or sum(bead.n_steps for bead in beads) < sum(before.values()) / 2:
        return []
    for plain in solution["candidates"]:
        if not (known := tuple(bead for bead in beads if bead.name in plain["effects"])):
            break
        emissions = Emissions(np.array(plain["emissions"]), plain["reach_nm"])
        effects = np.array([plain["effects"][bead.name] for bead in known])
        rates_per_s, start = np.array(plain["rates_per_s"]), np.array(plain["start"])
        candidates.append(Candidate(known, emissions, effects, rates_per_s, start, plain["inactive_share"]))
    return candidates
