"""``--tracker trackpy``: locate and link on every field. Slower and less precise, but it follows free beads."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array
from .imaging.windows import corrected
from .link.tracker import Positions
from .locate.detect import load_trackpy
from .locate.states import OUTPUT_SIZE
from .survey import Survey

_MEMORY_FIELDS = 3


def track_every_field(blocks: Iterable[Array], found: Survey) -> list[Positions]:
    layout = found.layout
    spots = [
        found.detector.spots(corrected(found.background.field(frame, first_row)), first_row, precise=True)
        for block in blocks
        for frame in layout.turned(block)
        for first_row in layout.first_rows
    ]
    fields = list(_linked(spots, found.detector.limits.reach_px))
    positions = []
    for frame in range(len(spots) // layout.row_step):
        own = fields[frame * layout.row_step : (frame + 1) * layout.row_step]
        ids = np.unique(np.concatenate([particles for particles, _ in own]))
        values = np.full((1, layout.row_step, len(ids), OUTPUT_SIZE), np.nan, np.float32)
        for turn, (particles, xy) in enumerate(own):
            values[0, turn, np.searchsorted(ids, particles), :2] = layout.swapped(xy)
        positions.append(Positions(frame, ids, values))
    return positions


def _linked(spots: list[Array], reach_px: float) -> Iterator[tuple[Array, Array]]:
    fullest = max(spots, key=len)
    if len(fullest) > 1:
        # In a crowd, a step longer than half the spacing would more often be another bead.
        reach_px = min(reach_px, 0.5 * float(np.median(KDTree(fullest).query(fullest, 2)[0][:, 1])))
    # trackpy cannot start on an empty field.
    links = load_trackpy().link_iter(
        (xy for xy in spots if len(xy)),
        1.3 * reach_px,
        memory=_MEMORY_FIELDS,
        adaptive_stop=reach_px / 20,
        adaptive_step=0.9,
    )
    for xy in spots:
        yield np.array(next(links)[1] if len(xy) else [], np.int64), xy
