"""Which beads are single, mobile tethers, and why the others are not."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..settings import Settings
from .artefacts import wandering_from
from .blocks import centres_and_spreads, in_blocks, percentiles
from .free import keeps_diffusing

MIN_DURATION_S = 5.0
MIN_POINTS = 50
# A bead on the shortest DNA used in TPM (about 200 bp) still moves 70 nm.
STUCK_RMS_NM = 50.0
# Optics and an uneven bead elongate a single tether by a tenth or two; a second anchor does far more.
_MAX_AXIS_RATIO = 1.25
_STANDARD_ERRORS = 3.5
_MIN_TETHERED_S = 20.0
_ENOUGH_BLOCKS = 100


class Screened(NamedTuple):
    """A bead that ``wanders_from`` some point on has broken its tether there."""

    status: str
    reason: str
    wanders_from: int | None = None


def fewest_points(dt_s: float) -> float:
    return max(MIN_POINTS, MIN_DURATION_S / dt_s)


def too_short(n_points: int, dt_s: float) -> str:
    if n_points >= fewest_points(dt_s):
        return ""
    return f"Too short to fit: only {n_points} usable points ({n_points * dt_s:.1f} s)."


def short_range_nm(xy_nm: Array, dt_s: float) -> Array:
    """Give the RMS of (..., n, 2) positions within 2 s, at their wider moments. Drift adds nothing to it."""
    size, n = max(round(2 / dt_s), 10), xy_nm.shape[-2]
    sample = in_blocks(xy_nm, size, axis=xy_nm.ndim - 2)[..., :: n // (size * _ENOUGH_BLOCKS) + 1, :, :]
    return percentiles(centres_and_spreads(sample, size)[1][..., 0], 90)


def screen_raw(xy_nm: Array, dt_s: float) -> list[Screened]:
    """Screen (n_beads, n, 2) series that still drift."""
    n = xy_nm.shape[1]
    n_seen = np.count_nonzero(np.isfinite(xy_nm[..., 0]), axis=1).tolist()
    is_stuck = short_range_nm(xy_nm, dt_s) < STUCK_RMS_NM
    broke = wandering_from(xy_nm, dt_s)
    held_nm = np.where((np.arange(n) < broke[:, None])[..., None], xy_nm, np.nan) if broke.min() < n else xy_nm
    is_free = ((broke < n) & (broke * dt_s < _MIN_TETHERED_S)) | keeps_diffusing(held_nm, dt_s)

    def of_one(bead: int) -> Screened:
        if reason := too_short(n_seen[bead], dt_s):
            return Screened("short", reason)
        if is_stuck[bead]:
            return Screened("stuck", f"Stuck: it moves less than the {STUCK_RMS_NM:.0f} nm RMS of the shortest tether.")
        if is_free[bead]:
            return Screened("free", "Free: it diffuses away instead of returning to an anchor.")
        return Screened("ok", "", int(broke[bead]) if broke[bead] < n else None)

    return [of_one(bead) for bead in range(len(xy_nm))]


def ovalness(centred_nm: Array) -> tuple[Array, Array]:
    """Give the axis ratios of (n_beads, n, 2) positions, and the largest that single tethers could show in them."""
    is_known = np.isfinite(centred_nm[..., 0])
    n_steps = np.count_nonzero(is_known[:, 1:] & is_known[:, :-1], axis=1)
    n_known = np.where(n_steps >= MIN_POINTS, np.count_nonzero(is_known, axis=1), np.nan)
    x, y = (np.where(is_known, centred_nm[..., axis], 0) for axis in (0, 1))

    def mean_product(one: Array, other: Array) -> Array:
        return np.einsum("bt,bt->b", one, other) / n_known

    mean_x, mean_y = x.sum(axis=1) / n_known, y.sum(axis=1) / n_known
    xx, yy, xy = mean_product(x, x) - mean_x**2, mean_product(y, y) - mean_y**2, mean_product(x, y) - mean_x * mean_y
    middle, half_gap = np.where(xx + yy > 0, xx + yy, np.nan) / 2, np.hypot((xx - yy) / 2, xy)
    ratios = np.sqrt((middle + half_gap) / np.maximum(middle - half_gap, 1e-12))

    squared, mean_square = x * x + y * y, 2 * middle + mean_x**2 + mean_y**2
    with_the_next = (mean_product(x[:, 1:], x[:, :-1]) + mean_product(y[:, 1:], y[:, :-1])) * n_known / n_steps
    memory = np.minimum((with_the_next / mean_square) ** 2, 0.999)
    # A few wide excursions dominate a mostly looped trace, which leaves fewer independent points.
    independent = 2 * n_steps * mean_square**2 / mean_product(squared, squared) * (1 - memory) / (1 + memory)
    return ratios, _MAX_AXIS_RATIO * np.exp(_STANDARD_ERRORS / np.sqrt(independent))


def beyond_limits(rms_nm: float, ratio: float, allowed: float, settings: Settings) -> tuple[str, str] | None:
    """The status and the reason."""
    if ratio > (allowed := settings.max_axis_ratio or allowed):
        cause = "Over your limit" if settings.max_axis_ratio else "Probably two tethers"
        return (
            "asymmetric",
            f"{cause}: its range is {ratio:.2f} times longer than wide; up to {allowed:.2f} is allowed.",
        )
    if settings.min_rms and rms_nm < settings.min_rms:
        return "out_of_range", f"Its RMS of {rms_nm:.0f} nm is under your limit of {settings.min_rms:g} nm."
    if settings.max_rms and rms_nm > settings.max_rms:
        return "out_of_range", f"Its RMS of {rms_nm:.0f} nm is over your limit of {settings.max_rms:g} nm."
    return None
