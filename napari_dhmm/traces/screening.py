"""Which beads are single, mobile tethers, and why the others are not."""

import numpy as np

from ..arrays import Array
from ..settings import Settings
from .artefacts import wandering_from
from .blocks import centres_and_spreads, in_blocks, percentile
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


def fewest_points(dt_s: float) -> float:
    return max(MIN_POINTS, MIN_DURATION_S / dt_s)


def too_short(n_points: int, dt_s: float) -> str:
    if n_points >= fewest_points(dt_s):
        return ""
    return f"Too short to fit: only {n_points} usable points ({n_points * dt_s:.1f} s)."


def short_range_nm(xy_nm: Array, dt_s: float) -> float:
    """The RMS within 2 s, at its wider moments. Drift adds nothing to it."""
    size = max(round(2 / dt_s), 10)
    sample = in_blocks(xy_nm, size)[:: len(xy_nm) // (size * _ENOUGH_BLOCKS) + 1]
    return percentile(centres_and_spreads(sample.reshape(-1, 2), size)[1], 90)


def screen_raw(xy_nm: Array, dt_s: float) -> tuple[str, str, int | None]:
    """Status and reason from an (n, 2) series that still drifts, and the point at which its tether broke."""
    if reason := too_short(int(np.isfinite(xy_nm[:, 0]).sum()), dt_s):
        return "short", reason, None
    if short_range_nm(xy_nm, dt_s) < STUCK_RMS_NM:
        return "stuck", f"Stuck: it moves less than the {STUCK_RMS_NM:.0f} nm RMS of the shortest tether.", None
    broke = wandering_from(xy_nm, dt_s)
    if (broke is not None and broke * dt_s < _MIN_TETHERED_S) or keeps_diffusing(xy_nm[:broke], dt_s):
        return "free", "Free: it diffuses away instead of returning to an anchor.", None
    return "ok", "", broke


def ovalness(centred_nm: Array) -> tuple[float, float]:
    """The axis ratio of (n, 2) positions, and the largest that a single tether's trace of this length could have."""
    known = np.isfinite(centred_nm[:, 0])
    if (n := np.count_nonzero(known[1:] & known[:-1])) < MIN_POINTS:
        return np.nan, np.nan
    x, y = (np.where(known, axis, 0) for axis in centred_nm.T)
    mean = np.array([x.sum(), y.sum()]) / known.sum()
    narrow, wide = np.linalg.eigvalsh(np.array([[x @ x, x @ y], [x @ y, y @ y]]) / known.sum() - np.outer(mean, mean))
    if not wide > 0:
        return np.nan, np.nan
    ratio, squared = np.sqrt(wide / max(narrow, 1e-12)), x * x + y * y
    total = squared.sum() * n / known.sum()  # Over the points that have a step.
    memory = min(((x[1:] @ x[:-1] + y[1:] @ y[:-1]) / total) ** 2, 0.999)
    # A few wide excursions dominate a mostly looped trace, which leaves fewer independent points.
    independent = 2 * total * squared.sum() / (squared @ squared) * (1 - memory) / (1 + memory)
    return float(ratio), float(_MAX_AXIS_RATIO * np.exp(_STANDARD_ERRORS / np.sqrt(independent)))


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
