"""Track a whole movie: read ahead, report progress, keep checkpoints, and assemble the tracks."""

import math
import time
import zlib
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..arrays import Array
from ..io.checksums import Checksum
from ..io.movies.movie import Movie
from ..io.movies.repeats import Distinct, without_repeats
from ..io.movies.timing import Timing, pixel_size_of
from ..io.recording_files import file_states
from ..progress import Progress
from ..raw_tracks import RawTracks, Track, slot_range
from ..settings import Settings
from .every_field import track_every_field
from .filter_in_time import require_no_filter_in_time
from .link.checkpoint import Checkpoint
from .link.tracker import TICK, Positions, Tracker
from .locate.detect import load_trackpy
from .locate.find import LOST_FIELDS
from .locate.follow import TRIAL_FIELDS
from .survey import NoBeads, Survey, sample_clips, survey

_BLOCK_BYTES, _LARGEST_BLOCK_BYTES = 16_000_000, 70_000_000
_REHEARSAL_FRAMES, _REHEARSAL_PIXELS = 4 * TICK, 60_000_000
_CHECKPOINT_S = 3.0
SHORTEST_TRACK_FRAMES = 50


def track_movie(
    movie: Movie,
    settings: Settings,
    progress: Progress,
    checkpoints: Path | None = None,
    checksum: Checksum | None = None,
) -> RawTracks:
    """The ``checksum`` of the movie's files is given each frame as it is read."""
    # A file has lost its repeats when it was opened. An array is shown as it is, so its frames keep their numbers.
    stored, movie = movie, movie if movie.path else without_repeats(movie)
    numbers = movie.kept if isinstance(movie, Distinct) and movie is not stored else np.arange(len(movie))
    pixel_size, of_the_pixels = pixel_size_of(movie, settings)
    timing = Timing.of(movie, settings)
    wanted = slot_range(int(timing.slots[-1]) + 1, timing.dt_s, settings.start, settings.end)
    first, stop = np.searchsorted(timing.slots, wanted).tolist()
    progress("Looking at the movie", 0, 1)
    first_frame = np.array(movie[first]) if stop > first else None
    found = survey(_clips(movie, first, stop), settings.replace(pixel_size=pixel_size))
    if isinstance(movie, Distinct) and found.layout.row_step == 2:
        timing = Timing.of(movie, settings, is_interlaced=True)
    dust, background = np.zeros(0, np.int64), found.background
    if settings.tracker == "trackpy":
        with closing(_blocks(movie, first, first, stop, progress, checksum)) as blocks:
            positions = track_every_field(blocks, found)
    else:
        checkpoint = None
        if checkpoints and movie.path:
            checkpoint = Checkpoint(checkpoints, _identity(movie, settings, found, [first, stop, pixel_size]))
        positions, tracker = _track_fast(movie, first, stop, found, progress, checkpoint, checksum)
        dust, background = tracker.dust, tracker.background
    slots = timing.slots[first:stop]
    frames = np.full(slots[-1] - slots[0] + 1, -1)
    frames[slots - slots[0]] = numbers[first:stop]
    shortest = min(SHORTEST_TRACK_FRAMES if settings.tracker == "fast" else 5, len(slots) / 2)
    if not (tracks := assemble(positions, slots - slots[0], pixel_size, shortest, dust)):
        raise NoBeads
    require_no_filter_in_time(movie, tracks, found.noise_memory)
    facts = {**found.found, "frame_interval_source": timing.source, "frame_shape": list(movie.shape[1:])}
    facts |= {"pixel_aspect": movie.pixel_aspect} if of_the_pixels else {}
    warnings = (*movie.warnings, *of_the_pixels, *timing.warnings, *found.warnings)
    return RawTracks(
        tracks=tracks,
        dt_s=timing.dt_s,
        fields=found.layout.names,
        frames=frames,
        pixel_size_nm=pixel_size,
        start_s=float(slots[0] * timing.dt_s),
        found=facts,
        warnings=warnings,
        background=found.as_stored(background),
        first_frame=first_frame,
    )


def _clips(movie: Movie, first: int, stop: int) -> list[Array]:
    if stop <= first:
        return []
    with ThreadPoolExecutor(1) as reader:
        clips = reader.submit(sample_clips, movie, first, stop)
        load_trackpy()
    return clips.result()


def _identity(movie: Movie, settings: Settings, found: Survey, more: list[Any]) -> list[Any]:
    """Whatever decides the positions."""
    assert movie.path is not None
    files = movie.files_when_opened or file_states([movie.path])
    chosen = settings.model_dump(include={"position", "channel", "plane", "region", "add_bead", "remove_bead"})
    learned = [found.found, zlib.crc32(found.background.level.data)]
    return [__version__, movie.name, zlib.crc32(repr(files).encode()), chosen, *learned, *more]


def _blocks(
    movie: Movie, first: int, resume: int, stop: int, progress: Progress, checksum: Checksum | None
) -> Generator[Array]:
    """Frames from ``resume`` on. The next block is read while this one is tracked; each is valid until then."""
    frame_bytes = movie.size // len(movie) * movie.dtype.itemsize
    # Eight frames at a time make good use of the processor's cache.
    size = 2 ** int(np.clip(np.log2(np.clip(8, _BLOCK_BYTES / frame_bytes, _LARGEST_BLOCK_BYTES / frame_bytes)), 0, 8))
    buffers = np.empty((2, size, *movie.shape[1:]), movie.dtype)

    def read(start: int, buffer: Array) -> Array:
        block = movie.read(start, min(start + size, stop), buffer)
        if checksum:
            checksum.follow(movie, start, block)
        return block

    with ThreadPoolExecutor(1) as reader:
        reads = (
            reader.submit(read, start, buffers[number % 2]) for number, start in enumerate(range(resume, stop, size))
        )
        coming, done = next(reads, None), resume - first
        while coming is not None:
            progress("Tracking", done, stop - first)
            block, coming = coming.result(), next(reads, None)
            yield block
            done += len(block)
    progress("Tracking", stop - first, stop - first)


def _track_fast(
    movie: Movie,
    first: int,
    stop: int,
    found: Survey,
    progress: Progress,
    checkpoint: Checkpoint | None,
    checksum: Checksum | None,
) -> tuple[list[Positions], Tracker]:
    positions, snapshot = checkpoint.load() if checkpoint else ([], None)
    if snapshot:
        (tracker := found.tracker()).restore(snapshot)
    else:
        tracker = _rehearsed(found, movie, first, stop).tracker()
    saved_at = time.monotonic()
    with closing(_blocks(movie, first, first + tracker.n_frames, stop, progress, checksum)) as blocks:
        for block in blocks:
            positions += tracker.feed(block)
            if checkpoint and tracker.n_frames % TICK == 0 and time.monotonic() - saved_at >= _CHECKPOINT_S:
                checkpoint.save(positions, tracker.snapshot())
                saved_at = time.monotonic()
    if checkpoint:
        checkpoint.save(positions, tracker.snapshot())
    return positions, tracker


def _rehearsed(found: Survey, movie: Movie, first: int, stop: int) -> Survey:
    """With the background as it is at the start. The survey's is the mean over the whole movie."""
    if stop - first < 8 * _REHEARSAL_FRAMES:
        return found
    tracker = found.tracker(eager=True)
    tracker.feed(
        movie.read(first, first + max(min(_REHEARSAL_FRAMES, _REHEARSAL_PIXELS // math.prod(movie.shape[1:])), 1))
    )
    tracker.background.reweigh()
    return replace(found, background=tracker.background)


def assemble(
    positions: list[Positions], slots: Array, pixel_size_nm: tuple[float, float], shortest: float, dust: Array
) -> list[Track]:
    """Tracks in nm of the beads found in at least ``shortest`` frames, less the ids in ``dust``.

    ``slots`` places each tracked frame in time.
    """
    if not (positions := [block for block in positions if len(block.ids)]):
        return []
    n_ids, n_fields = max(int(block.ids.max()) for block in positions) + 1, positions[0].values.shape[1]
    firsts, lasts, counts = np.full(n_ids, slots[-1]), np.zeros(n_ids, np.int64), np.zeros(n_ids)
    for block in positions:
        seen = np.asarray(np.isfinite(block.values[..., 0]).any(axis=1))
        at = slots[block.first : block.first + len(seen), None]
        firsts[block.ids] = np.minimum(firsts[block.ids], np.where(seen, at, slots[-1]).min(axis=0))
        lasts[block.ids] = np.maximum(lasts[block.ids], np.where(seen, at, 0).max(axis=0))
        counts[block.ids] += seen.sum(axis=0)
    counts[dust[dust < n_ids]] = 0
    sizes = np.where(counts >= max(shortest, 1), lasts - firsts + 1, 0)
    ends = np.cumsum(sizes)
    values = np.full((ends[-1], n_fields, 4), np.nan, np.float32)
    for block in positions:
        frame, column = np.nonzero(np.isfinite(block.values[..., 0]).any(axis=1) & (sizes[block.ids] > 0))
        ids = block.ids[column]
        values[ends[ids] - sizes[ids] + slots[block.first + frame] - firsts[ids]] = block.values[frame, :, column]
    tracks = []
    for bead in np.flatnonzero(sizes).tolist():
        own = _without_visitors(values[ends[bead] - sizes[bead] : ends[bead]]).swapaxes(0, 1)
        xy_nm = np.ascontiguousarray(own[..., :2]) * np.array(pixel_size_nm)
        tracks.append(
            Track(bead, int(firsts[bead]), xy_nm, own[..., 2] * np.float32(np.mean(pixel_size_nm)), own[..., 3].copy())
        )
    return tracks


def _without_visitors(values: Array) -> Array:
    """A track ends with its own bead, not with those that later pass briefly over its empty anchor."""
    seen = np.flatnonzero(np.isfinite(values[:, :, 0]).any(axis=1))
    stays = np.split(seen, np.flatnonzero(np.diff(seen) > LOST_FIELDS) + 1)
    while len(stays) > 1 and len(stays[-1]) < TRIAL_FIELDS:
        stays.pop()
    return values[: stays[-1][-1] + 1]
