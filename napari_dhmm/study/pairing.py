"""Which control is of which recording, by the names of their files."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..errors import DhmmError
from ..paths import without_endings

_CONCENTRATION = re.compile(r"\d[\d.]* ?[fpnu\N{MICRO SIGN}]m(?![a-z])")  # A control has another than its recording.


def paired_controls(recordings: Sequence[Path], controls: Sequence[Path]) -> dict[Path, Path]:
    """Give each recording the control whose name is nearest to its own, as bead1_cal is to bead1_trj.

    A control must name a bead or a field as its recording does, so every number in its name must be in the other too.
    """
    pairs: dict[Path, Path] = {}
    for control in controls:
        likeness = {path: _likeness(path, control) for path in recordings}
        if (best := max(likeness.values(), default=0)) <= 0:
            raise DhmmError(f"No recording has a name like '{control.name}'. Select its row, and choose it alone.")
        nearest = [path for path in recordings if likeness[path] == best]
        if len(nearest) > 1 or nearest[0] in pairs:
            raise DhmmError(
                f"The names leave a doubt whose control '{control.name}' is. Select its rows, and choose it alone."
            )
        pairs[nearest[0]] = control
    return pairs


def _likeness(recording: Path, control: Path) -> float:
    """Count the parts that two names share. Of equal ones, that in the same folder is a little nearer."""
    one, other = _parts(recording), _parts(control)
    if any(part not in one for part in other if part[-1].isdecimal()) or not one & other:
        return 0
    return len(one & other) + 0.5 * (recording.resolve().parent == control.resolve().parent)


def _parts(path: Path) -> set[str]:
    """Split a name into words. A number stays with the letters before it, so that day1_bead2 is not day2_bead1."""
    name = _CONCENTRATION.sub(" ", without_endings(path.name).lower())
    return set(re.findall(r"[^\W\d_]*\d+|[^\W\d_]+", name))
