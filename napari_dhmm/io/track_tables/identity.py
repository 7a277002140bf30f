"""Which rows are one bead: where a table does not say, says it in pieces, or lists a bead twice."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...arrays import Array
from ...raw_tracks import Track

_FEWEST_ROWS = 20  # Of a bead that is recognised by its rows alone.
_CELL_NM = 400.0  # Beads that can both be tracked leave an empty strip of this width between them.
_SAME_ANCHOR_NM = 450.0  # Less than a bead's diameter, and more than the error of a brief piece's mean position.
_ROUNDING_NM = 7.0  # A copy may have been saved to a tenth of a pixel.
_NEAR_THE_BREAK = 250  # Points, over which the drift is small.


def unlabelled_beads(rows: pd.DataFrame, nm_per_unit: tuple[float, float]) -> Array | None:
    """The bead of each row of a table that has no column for it, if its rows restart or jump between anchors."""
    clock = [column for column in ("frame", "time") if column in rows]
    if not clock:
        return _take_turns_or_follow(_by_anchor(rows, nm_per_unit))
    moments = rows[[*clock, *(["field"] if "field" in rows else [])]]
    if moments.duplicated().mean() < 0.1:
        return None
    restarts = np.cumsum(rows[clock[0]].diff().to_numpy() < 0)
    if np.bincount(restarts).min() >= _FEWEST_ROWS and not moments.assign(bead=restarts).duplicated().any():
        return restarts
    anchors = _by_anchor(rows, nm_per_unit)
    return None if anchors is None or moments.assign(bead=anchors)[anchors >= 0].duplicated().any() else anchors


def _by_anchor(rows: pd.DataFrame, nm_per_unit: tuple[float, float]) -> Array | None:
    """Numbers the separate clouds of positions, if there are several. -1 for a row that is in none."""
    xy_nm = rows[["x", "y"]].to_numpy(float) * nm_per_unit
    known = np.isfinite(xy_nm).all(axis=1)
    if known.sum() < 2 * _FEWEST_ROWS:
        return None
    cell_of_row, cells = pd.factorize(np.floor(xy_nm[known] / _CELL_NM) @ np.array([1, 1j]))
    touching = KDTree(np.c_[cells.real, cells.imag]).query_pairs(1.5, output_type="ndarray")
    graph = coo_array((np.ones(len(touching)), tuple(touching.T)), (len(cells), len(cells)))
    cloud = connected_components(graph, directed=False)[1][cell_of_row]
    # A value that marks a lost bead is always the same.
    n_positions = pd.Series(xy_nm[known, 0]).groupby(cloud).agg(["size", "nunique"])
    is_bead = ((n_positions["size"] >= _FEWEST_ROWS) & (n_positions["nunique"] > 1)).to_numpy()
    if is_bead.sum() < 2 or is_bead[cloud].mean() < 0.9:
        return None
    beads = np.full(len(rows), -1)
    beads[known] = pd.factorize(np.where(is_bead[cloud], cloud, np.nan))[0]
    return beads


def _take_turns_or_follow(anchors: Array | None) -> Array | None:
    """Without a clock, the rows of beads come in turn or in blocks. A lost point belongs to the bead that is due."""
    if anchors is None:
        return None
    known, n_beads = anchors >= 0, anchors.max() + 1
    in_turn = np.arange(len(anchors)) % n_beads
    if (pd.Series(anchors[known]).groupby(in_turn[known]).nunique() == 1).all():
        return in_turn
    n_changes = np.count_nonzero(np.diff(anchors[known]))
    if n_changes == n_beads - 1:
        return np.maximum.accumulate(anchors.clip(0))
    return anchors if n_changes > known.sum() / 2 else None


def originals(tracks: list[Track]) -> dict[int, int]:
    """By the place of each track that is a copy, that of the first. No two beads take the same steps."""
    first_steps_nm = {}
    for at, track in enumerate(tracks):
        xy_nm = track.xy_nm[0, :_NEAR_THE_BREAK]
        steps_nm = np.diff(xy_nm[np.isfinite(xy_nm[:, 0])], axis=0)
        if len(steps_nm) >= 2 * _FEWEST_ROWS and np.abs(steps_nm[:6]).max() > 6 * _ROUNDING_NM:
            first_steps_nm[at] = steps_nm[:6].ravel()
    places, found = list(first_steps_nm), dict[int, int]()
    alike = KDTree(list(first_steps_nm.values())).query_pairs(_ROUNDING_NM, p=np.inf) if places else ()
    for first, later in sorted((places[one], places[other]) for one, other in alike):
        n = min(tracks[first].xy_nm.shape[1], tracks[later].xy_nm.shape[1])
        differences_nm = tracks[later].xy_nm[0, :n] - tracks[first].xy_nm[0, :n]
        differences_nm = differences_nm[np.isfinite(differences_nm[:, 0])]
        if later not in found and len(differences_nm) and differences_nm.std(axis=0).max() < _ROUNDING_NM / 3:
            found[later] = first
    return found


def without_copies(tracks: list[Track], warnings: list[str]) -> list[Track]:
    found = originals(tracks)
    kept = [track for at, track in enumerate(tracks) if at not in found]
    copies = [f"{tracks[later].bead} of {tracks[first].bead}" for later, first in sorted(found.items())]
    if copies:
        warnings.append(f"{len(copies)} beads are copies of others, and were left out: {_some(copies)}.")
    return kept


def with_pieces_joined(tracks: list[Track], warnings: list[str]) -> list[Track]:
    """A tracker that loses a bead often gives it a new id. The bead keeps its first."""
    if max(track.first for track in tracks) < min(track.slots.stop for track in tracks):
        return tracks
    chains: list[list[Track]] = []
    stops, ends_nm = np.zeros(len(tracks)), np.zeros((len(tracks), 2))
    for track in sorted(tracks, key=lambda track: track.first):
        xy_nm = track.xy_nm.swapaxes(0, 1)[np.isfinite(track.xy_nm[..., 0].T)]
        start_nm = xy_nm[:_NEAR_THE_BREAK].mean(axis=0)
        distances_nm = np.hypot(*(ends_nm[: len(chains)] - start_nm).T)
        fitting = np.flatnonzero((distances_nm < _SAME_ANCHOR_NM) & (stops[: len(chains)] <= track.first))
        # Positions that are given from each bead's own anchor do not say where that is.
        if len(fitting) and np.hypot(*start_nm) > _SAME_ANCHOR_NM:
            at = int(fitting[np.argmin(distances_nm[fitting])])
            weight = min(len(xy_nm) / _NEAR_THE_BREAK, 1)
            chains[at].append(track)
        else:
            at, weight = len(chains), 1
            chains.append([track])
        ends_nm[at] += weight * (xy_nm[-_NEAR_THE_BREAK:].mean(axis=0) - ends_nm[at])
        stops[at] = track.slots.stop
    if broken := [
        " + ".join(str(piece.bead) for piece in chain[:4]) + " ..." * (len(chain) > 4) for chain in chains if chain[1:]
    ]:
        warnings.append(
            f"{len(tracks)} tracks are {len(chains)} beads: pieces that share an anchor and follow each other were "
            f"joined under their first id ({_some(broken)})."
        )
    by_id = {chain[0].bead: _joined(chain) for chain in chains}
    return [by_id[track.bead] for track in tracks if track.bead in by_id]


def _joined(pieces: list[Track]) -> Track:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    xy_nm = np.full((len(first.xy_nm), pieces[-1].slots.stop - first.first, 2), np.nan)
    error_nm = None if first.error_nm is None else np.full(xy_nm.shape[:2], np.nan)
    for piece in pieces:
        points = slice(piece.first - first.first, piece.slots.stop - first.first)
        xy_nm[:, points] = piece.xy_nm
        if error_nm is not None:
            error_nm[:, points] = piece.error_nm
    return replace(first, xy_nm=xy_nm, error_nm=error_nm, quality=None)


def _some(items: list[str]) -> str:
    return ", ".join(items[:5]) + ", ..." * (len(items) > 5)
