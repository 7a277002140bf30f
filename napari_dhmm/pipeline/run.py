"""Movie -> tracks -> traces -> kinetics."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, n_cores
from ..errors import DhmmError
from ..io.movie import Movie
from ..io.result_folder import is_result
from ..io.sources import existing, is_movie, open_movie
from ..io.table import read_table
from ..kinetics.change_points import change_points
from ..kinetics.fit import fit_fields
from ..kinetics.model import Model, load_model
from ..progress import Progress, silent
from ..raw_tracks import RawTracks
from ..results.assemble import assemble_result, describe_input
from ..results.kinetics_tables import BeadFit
from ..settings import Settings
from ..storage import Analysis, load
from ..traces.clean import clean
from ..traces.trace import Trace
from .controls import Control, calibrated_model, control_settings


def analyze(
    source: Any, settings: Settings | None = None, *, progress: Progress = silent, checkpoints: Path | None = None
) -> Analysis:
    """Lifetimes and states from a movie or a track table, given as a path or an array.

    ``progress(stage, done, total)`` is called throughout. With a ``checkpoints`` folder, interrupted tracking resumes.
    """
    settings = _checked(settings)
    if settings.model:
        load_model(settings.model)  # A wrong name should fail now, not after the tracking.
    for control in filter(None, (settings.control, settings.looped_control)):
        existing(control)
    recording = read_recording(source, settings, progress, checkpoints)
    return analyze_recording(recording, settings, describe_input(source), progress, checkpoints)


def track(
    source: Any, settings: Settings | None = None, *, progress: Progress = silent, checkpoints: Path | None = None
) -> Analysis:
    """As ``analyze``, but stops after the tracks, the beads and the drift."""
    settings = _checked(settings)
    recording = read_recording(source, settings, progress, checkpoints)
    return Analysis(**assemble_result(recording, settings, describe_input(source), clean(recording, settings), None))


def _checked(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise DhmmError(f"Options must be a Settings, as in Settings(pixel_size=65), not a {type(settings).__name__}.")
    return settings or Settings()


def read_recording(
    source: Any, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> RawTracks:
    if isinstance(source, str | Path) and is_result(Path(source)):
        recording = load(source).recording().rescaled(settings.pixel_size, settings.frame_interval)
        return recording.between(settings.start, settings.end)
    if not is_movie(source):
        return read_table(source, settings).between(settings.start, settings.end)
    from ..tracking.movie import track_movie  # Imported on use: a table needs no trackpy.

    if isinstance(source, Movie):
        return track_movie(source, settings, progress, checkpoints)
    with open_movie(source, settings) as movie:
        return track_movie(movie, settings, progress, checkpoints)


def read_control(
    source: str | Path, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> Control:
    return Control.of(
        Path(source).name, read_recording(source, control_settings(settings), progress, checkpoints), settings
    )


def step_sources(
    settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> tuple[Model | None, Control | None]:
    """A fixed model, or else a control that pins the unlooped state, or neither."""
    if not settings.control:
        return load_model(settings.model) if settings.model else None, None
    control = read_control(settings.control, settings, progress, checkpoints)
    if not settings.looped_control:
        return None, control
    return calibrated_model(control, read_control(settings.looped_control, settings, progress, checkpoints)), None


def analyze_recording(
    recording: RawTracks,
    settings: Settings,
    source: dict[str, Any],
    progress: Progress = silent,
    checkpoints: Path | None = None,
) -> Analysis:
    model, control = step_sources(settings, progress, checkpoints)
    control = control or (None if model else Control.before_protein(recording, settings))
    if model:
        model.require_time_step(recording.dt_s)
    progress("Removing drift", 0, 1)
    cleaned = clean(recording, settings)
    accepted, fits = [trace for trace in cleaned.traces if trace.status == "ok"], []
    controls = control.match(recording, accepted) if control else [None] * len(accepted)
    pool = ThreadPoolExecutor(n_cores())
    try:
        jobs = [
            pool.submit(_fit_bead, trace, recording.dt_s, settings, model, own)
            for trace, own in zip(accepted, controls, strict=True)
        ]
        for done, job in enumerate(jobs):
            progress("Fitting", done, len(jobs))
            fits.append(job.result())
    finally:
        pool.shutdown(cancel_futures=True)
    if control:
        fits = [fit if own is not None else _noting_no_control(fit) for fit, own in zip(fits, controls, strict=True)]
    return Analysis(**assemble_result(recording, settings, source, cleaned, fits))


def _fit_bead(trace: Trace, dt_s: float, settings: Settings, model: Model | None, control: Array | None) -> BeadFit:
    xy_nm, n_states = trace.usable_nm, None if settings.states == "auto" else settings.states
    combined, fields = fit_fields(np.ascontiguousarray(xy_nm), dt_s, model, n_states, control)
    search = settings.change_points and combined.verdict == "looping"
    return BeadFit(trace, combined, fields, change_points(xy_nm, dt_s, combined.model) if search else [])


def _noting_no_control(fit: BeadFit) -> BeadFit:
    note = "The control has no usable trace of this bead, so its unlooped state was learned from the recording."
    return replace(fit, combined=replace(fit.combined, warnings=(*fit.combined.warnings, note)))
