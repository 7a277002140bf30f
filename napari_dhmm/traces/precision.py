"""Whether a bead is tracked well enough for its motion. A change in the error would pass for a change of state."""

import numpy as np

from ..arrays import Array, length, runs
from .blocks import moving_means, percentiles, widened
from .trace import Flag

# The error in both axes, as a share of the bead's RMS. At 0.35 it widens the range as much as two states differ.
_TOO_POOR, _DOUBTFUL, _HARMLESS = 0.3, 0.15, 0.08
_HARMLESS_POINT, _USELESS = 0.03, 0.6
_TIMES_USUAL = 2.5
_WINDOW_S, _USUAL_S = 0.5, 20.0
_LONGEST_EXCURSION_S = 2.0
_SHRUNK, _TOO_SHRUNK = 0.015, 0.03  # Sound beads differ by the second.


def too_poor(error_nm: Array, rms_nm: Array) -> Array:
    """Mark the (n_beads, n) points whose errors, given as (n_beads, n_fields, n), are too large to be weighed."""
    return np.sqrt(2) * np.fmax.reduce(error_nm, axis=1) > _USELESS * rms_nm[:, None]


def disturbed_in_the_movie(error_nm: Array, rms_nm: Array, dt_s: float) -> Array:
    """Mark those at which our tracker's error says that something else was fitted along with the bead."""
    shares = np.sqrt(2) * np.fmax.reduce(error_nm, axis=1) / rms_nm[:, None]
    if not np.any(shares > _HARMLESS_POINT):
        return np.zeros(shares.shape, bool)
    # A passer-by spoils single points, and a little also those beside them.
    sudden = widened(shares > np.fmax(_TIMES_USUAL * _usual(shares, round(_USUAL_S / dt_s)), _HARMLESS_POINT), 3)
    # In the midst of such points and lost ones, one that looks sound is the two beads merged into one.
    width = max(round(_WINDOW_S / dt_s), 5)
    sudden |= widened(sudden, width) & (moving_means(sudden | np.isnan(shares), width) > 1 / 3)
    # Where the image stays poor, the error is known only roughly.
    lasting = np.sqrt(moving_means(np.where(sudden, np.nan, shares**2), width))
    return sudden | (lasting > np.clip(_TIMES_USUAL * percentiles(lasting, 30)[:, None], _HARMLESS, _TOO_POOR))


def _usual(values: Array, size: int) -> Array:
    """Give each row's lower quartile in blocks of about this size."""
    blocks = np.array_split(values, max(values.shape[1] // max(size, 1), 1), axis=1)
    quartiles = np.column_stack([percentiles(block, 25) for block in blocks])
    return quartiles.repeat([block.shape[1] for block in blocks], axis=1)


def about_the_errors(error_nm: Array, rms_nm: Array) -> dict[int, tuple[str, bool]]:
    """Give a note on each bead that needs one, by its row, and say whether it must be rejected."""
    typical_nm = percentiles(error_nm[:, 0], 25)
    return {
        row: (
            f"Its tracking error of {typical_nm[row]:.0f} nm is large for its {rms_nm[row]:.0f} nm of motion; more "
            "light or contrast would help.",
            bool(np.sqrt(2) * typical_nm[row] > _TOO_POOR * rms_nm[row]),
        )
        for row in np.flatnonzero(np.sqrt(2) * typical_nm > _DOUBTFUL * rms_nm).tolist()
    }


def about_the_rim(centred_nm: Array, flags: Array, dt_s: float) -> tuple[str, bool]:
    """Give the same for one field of one bead, if its points are lost where it is far from its anchor."""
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
