"""A flow through the chamber. It pushes all beads one way, and flattens their ranges against the ends of their tethers.

A stage that moves takes all beads one way too, but it leaves their ranges as they are, or widens them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...arrays import Array, nan_median, true_spans
from ...raw_tracks import Track
from ..blocks import nan_mean
from .jumps import median

_BLOCK_S, _SMOOTHED_BLOCKS = 2.0, 3
_MARGIN_BLOCKS = 3  # A flow takes some seconds to start and to stop.
_STANDARD_ERRORS, _LEAST_FLATTENING = 5.0, 0.12
_LEAST_PUSH = 0.4  # Of the RMS.
_MOST_BEADS, _FEWEST_POINTS = 30, 5


def find_flows(tracks: Sequence[Track], n_slots: int, dt_s: float) -> list[tuple[int, int]]:
    """The first and stop slot of each, from tethers' raw tracks. One bead cannot tell a flow from sticking."""
    size = max(round(_BLOCK_S / dt_s), 20)
    if len(tracks) < 2 or n_slots < 4 * _MARGIN_BLOCKS * size:
        return []
    longest = sorted(tracks, key=lambda track: -track.xy_nm.shape[1])[:_MOST_BEADS]
    centres, squares, ovals = _moments(longest, n_slots, size)
    ovals -= median(ovals, -1)[:, None]  # Each bead is a little oval anyway.
    n_beads = np.isfinite(ovals).sum(axis=0)
    shared = uniform_filter1d(np.nansum(ovals, axis=0) / np.maximum(n_beads, 1), _SMOOTHED_BLOCKS)
    # From block to block, since a flow may last for much of the recording. A complex normal's median is 1.18 SD.
    noise = np.nan_to_num(nan_median(np.abs(np.diff(ovals)).ravel(), 0), nan=1.0) / 1.18 / np.sqrt(2)
    threshold = np.maximum(
        _STANDARD_ERRORS * noise / np.sqrt(_SMOOTHED_BLOCKS * (n_beads - 1).clip(1)), _LEAST_FLATTENING
    )
    strength, flowing = np.abs(shared) / threshold * (n_beads > 1), np.zeros(len(shared), bool)
    for start, stop in true_spans(strength > 0.5):
        if strength[start:stop].max() > 1 and _is_pushed(centres, squares, shared, start, stop):
            flowing[max(start - _MARGIN_BLOCKS, 0) : stop + _MARGIN_BLOCKS] = True
    return [(start * size, min(stop * size, n_slots)) for start, stop in true_spans(flowing)]


def _moments(tracks: Sequence[Track], n_slots: int, size: int) -> tuple[Array, Array, Array]:
    """Each (n_beads, n_blocks), with positions as complex z: the centre; and about that, the mean |z|^2 and the mean
    z^2 over it. What the beads move together is taken out first, since that is the stage.
    """
    xy_nm = np.full((len(tracks), -(-n_slots // size) * size, 2), np.nan)
    for bead, track in enumerate(tracks):
        xy_nm[bead, track.slots] = track.xy_nm[0]
    blocks = xy_nm.reshape(len(tracks), -1, size, 2)
    centres = nan_mean(blocks, 2)
    blocks -= centres[:, :, None]
    n_beads = np.isfinite(blocks[..., :1]).sum(axis=0)
    blocks -= nan_mean(blocks, 0)
    blocks *= np.sqrt(n_beads / np.where(n_beads > 1, n_beads - 1, np.nan))  # A bead is a part of that mean.
    x, y = np.moveaxis(blocks, -1, 0)
    enough = np.where(np.isfinite(x).sum(axis=2) >= _FEWEST_POINTS, 1, np.nan)
    xx, yy, xy = (nan_mean(products, 2) * enough for products in (x * x, y * y, x * y))
    return (centres[..., 0] + 1j * centres[..., 1]) * enough, xx + yy, (xx - yy + 2j * xy) * (1 / (xx + yy + 1e-9))


def _is_pushed(centres: Array, squares: Array, ovals: Array, start: int, stop: int) -> bool:
    """Whether in these blocks most beads are no wider, and lie aside in the direction in which they are flattened."""
    narrow = np.sqrt(-ovals[start:stop].mean())
    near = 3 * _MARGIN_BLOCKS
    # Either side will do, since the stage is often bumped when the flow is turned on or off.
    for outside, inside in (
        (slice(max(start - near, 0), start), slice(start, min(start + near, stop))),
        (slice(stop, stop + near), slice(max(stop - near, start), stop)),
    ):
        if not centres[:, outside].size:
            continue
        usual, during = nan_median(squares[:, outside], 1), nan_median(squares[:, inside], 1)
        push = (median(centres[:, inside], -1) - median(centres[:, outside], -1)) * (usual + 1e-9) ** -0.5
        along = (push * np.conj(narrow)).real / abs(narrow)
        along *= np.sign(np.nansum(along))
        pushed = (along > np.maximum(_LEAST_PUSH, 0.7 * np.abs(push))) & (during < 1.2 * usual)
        if pushed.sum() >= max(np.isfinite(push).sum() / 2, 2):
            return True
    return False
