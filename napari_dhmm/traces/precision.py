"""Whether a bead is tracked well enough for its motion. A change in the error would pass for a change of state."""

import numpy as np

from ..arrays import Array, length, moving_mean, runs, true_spans
from .artefacts import likeliest_levels
from .blocks import in_blocks, nan_mean, percentile
from .trace import Flag

# The error in both axes, as a share of the bead's RMS. At 0.35 it widens the range as much as two states differ.
_TOO_POOR, _DOUBTFUL, _HARMLESS = 0.3, 0.15, 0.08
_TIMES_USUAL = 2.5
_WINDOW_S = 0.5
_LONGEST_EXCURSION_S = 2.0
_SHRUNK, _TOO_SHRUNK = 0.015, 0.1
_SPELL_S, _ROUGHNESS_LEVELS = 4.0, np.array([1.05, 1.5, 2.3, 4.0])  # The levels are times the usual roughness.
_STANDARD_ERRORS, _LEAST_TURN = 3.0, 0.08


def poor_points(error_nm: Array, rms_nm: float, dt_s: float) -> Array:
    """(n,) from (n_fields, n) errors: where they are too large, or far larger than this bead's usual ones."""
    if not np.any(np.sqrt(2) * error_nm > _HARMLESS * rms_nm):
        return np.zeros(error_nm.shape[1], bool)
    share = np.sqrt(2 * moving_mean(error_nm[0] ** 2, max(round(_WINDOW_S / dt_s), 5))) / rms_nm
    return share > np.clip(_TIMES_USUAL * percentile(share, 30), _HARMLESS, _TOO_POOR)


def noisy_points(xy_nm: Array, dt_s: float) -> Array:
    """(n,) from (n_fields, n, 2) positions alone: where the error has risen, as when the focus is lost.

    An error makes the path rougher, and turns each step against the last. A change of state does only one of the two.
    """
    steps, n = np.diff(xy_nm, axis=1), xy_nm.shape[1]
    turns = np.diff(steps, axis=1)
    roughness = nan_mean(turns[..., 0] ** 2 + turns[..., 1] ** 2, 0)
    noisy = np.zeros(n, bool)
    if not (usual := percentile(nan_mean(in_blocks(roughness, max(round(_SPELL_S / dt_s), 100)), 1), 30)) > 0:
        return noisy
    rough = likeliest_levels(roughness / usual, _ROUGHNESS_LEVELS, 0.5) > 0
    if not rough.any() or rough.all():
        return noisy
    squares = steps[..., 0] ** 2 + steps[..., 1] ** 2
    sizes = nan_mean(squares[:, 1:] + squares[:, :-1], 0)

    def anticorrelation(points: Array | slice) -> tuple[float, float]:
        """Of neighbouring steps, and its variance."""
        count = np.count_nonzero(np.isfinite(sizes[points]))
        return np.nansum(roughness[points]) / max(np.nansum(sizes[points]), 1e-9) - 1, 0.5 / max(count, 1e-9)

    otherwise, its_variance = anticorrelation(~rough)
    for start, stop in true_spans(rough):
        own, variance = anticorrelation(slice(start, stop))
        noisy[start : stop + 2] |= own - otherwise > max(
            _STANDARD_ERRORS * np.sqrt(variance + its_variance), _LEAST_TURN
        )
    return noisy


def about_the_error(error_nm: Array, rms_nm: float) -> tuple[str, bool]:
    """A note, if one is needed, and whether the bead must be rejected."""
    typical = percentile(error_nm[0], 50)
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
