"""Whether a bead is tracked well enough for its motion. A change in the error would pass for a change of state."""

import numpy as np

from ..arrays import Array, length, moving_mean, runs
from .blocks import percentile
from .trace import Flag

# The error in both axes, as a share of the bead's RMS. At 0.35 it widens the range as much as two states differ.
_TOO_POOR, _DOUBTFUL, _HARMLESS = 0.3, 0.15, 0.08
_HARMLESS_POINT, _USELESS = 0.03, 0.6
_TIMES_USUAL = 2.5
_WINDOW_S, _USUAL_S = 0.5, 20.0
_LONGEST_EXCURSION_S = 2.0
_SHRUNK, _TOO_SHRUNK = 0.015, 0.03  # Sound beads differ by the second.


def too_poor(error_nm: Array, rms_nm: float) -> Array:
    """Mark the (n,) points whose errors, given as (n_fields, n), are too large to be weighed by the fit."""
    return np.sqrt(2) * np.fmax.reduce(error_nm, axis=0) > _USELESS * rms_nm


def disturbed_in_the_movie(error_nm: Array, rms_nm: float, dt_s: float) -> Array:
    """Mark the (n,) points at which our tracker's error says that something else was fitted along with the bead."""
    shares = np.sqrt(2) * np.fmax.reduce(error_nm, axis=0) / rms_nm
    if not np.any(shares > _HARMLESS_POINT):
        return np.zeros(len(shares), bool)
    # A passer-by spoils single points, and a little also those beside them.
    sudden = shares > np.fmax(_TIMES_USUAL * _usual(shares, round(_USUAL_S / dt_s)), _HARMLESS_POINT)
    sudden = np.convolve(sudden, np.ones(3), "same") > 0
    # In the midst of such points and lost ones, one that looks sound is the two beads merged into one.
    width = max(round(_WINDOW_S / dt_s), 5)
    sudden |= (moving_mean(sudden, width) > 0) & (moving_mean(sudden | np.isnan(shares), width) > 1 / 3)
    # Where the image stays poor, the error is known only roughly.
    lasting = np.sqrt(moving_mean(np.where(sudden, np.nan, shares**2), width))
    return sudden | (lasting > np.clip(_TIMES_USUAL * percentile(lasting, 30), _HARMLESS, _TOO_POOR))


def _usual(values: Array, size: int) -> Array:
    """The lower quartile in blocks of about this size."""
    blocks = np.array_split(values, max(len(values) // max(size, 1), 1))
    return np.repeat([percentile(block, 25) for block in blocks], [len(block) for block in blocks])


def about_the_error(error_nm: Array, rms_nm: float) -> tuple[str, bool]:
    """A note, if one is needed, and whether the bead must be rejected."""
    typical = percentile(error_nm[0], 25)
    if not np.sqrt(2) * typical > _DOUBTFUL * rms_nm:
        return "", False
    return (
        f"Its tracking error of {typical:.0f} nm is large for its {rms_nm:.0f} nm of motion; more light or "
        "contrast would help.",
        bool(np.sqrt(2) * typical > _TOO_POOR * rms_nm),
    )


def about_the_rim(centred_nm: Array, flags: Array, dt_s: float) -> tuple[str, bool]:
    """The same for one field, if its points are lost where the bead is far from its anchor."""
    if not (lost := flags == Flag.LOST).any():
        return "", False
    starts, stops = runs(lost)
    brief = lost[starts] & (starts > 0) & (stops < len(lost)) & ((stops - starts) * dt_s < _LONGEST_EXCURSION_S)
    starts, stops, seen = starts[brief], stops[brief], flags == Flag.OK
    clear = seen[starts - 1] & seen[stops]
    if (n_gaps := clear.sum()) < 5:
        return "", False
    edges = centred_nm[[starts[clear] - 1, stops[clear]]] / np.sqrt(np.mean(length(centred_nm[seen]) ** 2))
    all_round, to_one_side = np.mean(length(edges) ** 2), np.sum(edges.mean(axis=(0, 1)) ** 2)
    # The lost points were further out again than those beside them.
    excess = max(
        2 * (all_round - 1) if all_round > 1.2 + 2 / np.sqrt(n_gaps) else 0,
        2 * to_one_side - 0.4 if to_one_side > 5 / n_gaps else 0,
    )
    share = np.sum(stops - starts) / (np.sum(stops - starts) + seen.sum())
    shrunk = 1 - 1 / np.sqrt(1 + share * excess)
    if shrunk < _SHRUNK:
        return "", False
    return (
        f"{share:.0%} of its points were lost at the rim of its range, as at the edge of the frame, so its RMS reads "
        f"about {shrunk:.0%} too small.",
        bool(shrunk > _TOO_SHRUNK),
    )
