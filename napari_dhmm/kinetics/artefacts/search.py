"""What a fit took for states, but is no looping: a swaying stage, and visits that are off the anchor or oval."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from .anchoring import off_anchor
from .decoded import Decoded
from .stage_motion import swaying

MOST_ROUNDS = 4
OFF_ANCHOR = (
    "At times its range is shorter but off the anchor, or oval. That is no loop, but DNA on the glass or a second "
    "tether; unless a flow pulls on the bead."
)
SWAY = "At times the stage swayed, or the centre of the motion wandered, which would pass for a wider state."
_SLIGHT = 0.05  # Of the time in the rarest state.


@dataclass(frozen=True)
class Artefacts:
    """Points by the bead's name. They are ``slight`` if the states will hardly change without them."""

    swaying: dict[str, Array]
    off_anchor: dict[str, Array]
    slight: bool

    def __bool__(self) -> bool:
        return bool(self.swaying or self.off_anchor)


def find_artefacts(recordings: Sequence[Mapping[str, Decoded]], kept: Collection[str] = ()) -> Artefacts:
    """Nothing is held against the beads that are ``kept``."""
    beads = {name: bead for recording in recordings for name, bead in recording.items()}

    def that_count(found: Mapping[str, Array]) -> dict[str, Array]:
        return {name: own for name, own in found.items() if name not in kept and (own & beads[name].known).any()}

    in_sway: dict[str, Array] = {}
    for recording in filter(None, recordings):
        in_sway |= that_count(dict(zip(recording, swaying(list(recording.values())), strict=True)))
    # Sway can pass for the unlooped state, and then all else would seem unlike it.
    displaced = {}
    if _is_slight(beads, in_sway):
        displaced = that_count(dict(zip(beads, off_anchor(list(beads.values())), strict=True)))
    return Artefacts(in_sway, displaced, _is_slight(beads, in_sway) and _is_slight(beads, displaced))


def _is_slight(beads: Mapping[str, Decoded], found: Mapping[str, Array]) -> bool:
    if not found:
        return True
    size = max(bead.states.max() for bead in beads.values()) + 1
    in_all = np.sum([np.bincount(bead.visited, bead.counts, size) for bead in beads.values()], axis=0)
    lost = np.sum([np.bincount(beads[name].states, own & beads[name].known, size) for name, own in found.items()], 0)
    return bool(np.all(lost <= _SLIGHT * in_all))
