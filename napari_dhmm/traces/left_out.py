"""What the user has left out, or wants kept."""

from itertools import pairwise

import numpy as np

from ..arrays import Array
from ..raw_tracks import RawTracks, Track
from ..settings import Settings
from .batches import Batch
from .trace import Flag


def flags_before_cleaning(batch: Batch, recording: RawTracks, settings: Settings) -> Array:
    """Flag the (n_beads, n_fields, n) points that were not found, or are not wanted."""
    times_s = recording.times_s(batch.slots)[0] + 1e-6 * recording.dt_s
    is_lost = np.array([np.isnan(track.xy_nm[..., 0]) for track in batch.tracks])
    flags = np.full(is_lost.shape, Flag.OK, np.int8)
    for start_s, end_s in (
        (-np.inf, max(settings.start or 0.0, settings.protein_added or 0.0)),
        (settings.end or np.inf, np.inf),
        *_outside_the_periods_s(settings),
    ):
        flags[..., (times_s >= start_s) & (times_s < end_s)] = Flag.EXCLUDED
    for bead, start_s, end_s in settings.exclude_span:
        if bead in batch.names:
            flags[batch.names.index(bead)][:, (times_s >= start_s) & (times_s < end_s)] = Flag.EXCLUDED
    flags[is_lost] = Flag.LOST
    return flags


def slots_between_periods(recording: RawTracks, settings: Settings) -> list[int]:
    """Give one slot in each pause between two periods."""
    pauses_s = [span_s for span_s in _outside_the_periods_s(settings) if np.isfinite(span_s).all()]
    return [round((np.mean(span_s) - recording.start_s) / recording.dt_s) for span_s in pauses_s]


def _outside_the_periods_s(settings: Settings) -> list[tuple[float, float]]:
    spans_s = [(-np.inf, -np.inf), *((start_s, end_s) for _, start_s, end_s in settings.period), (np.inf, np.inf)]
    return [(end_s, start_s) for (_, end_s), (start_s, _) in pairwise(spans_s) if settings.period and end_s < start_s]


def keeps_its_states(track: Track, settings: Settings) -> bool:
    """Say whether the user vouches that all of this bead's changes of range are looping."""
    return not {str(track.bead), "all"}.isdisjoint(settings.keep_states)
