"""Movie -> tracks -> traces -> kinetics."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..analysis import Analysis
from ..errors import DhmmError
from ..io.inputs import option_inputs
from ..io.result_folder.folder import is_study
from ..io.study_sheet import is_sheet
from ..progress import Progress, silent
from ..raw_tracks import RawTracks
from ..settings import Settings, options_of_stage
from ..tables.assemble import assemble_result
from ..traces.clean import clean
from .carrying_over import with_carried_options
from .controls import require_step_sources
from .fitting import fit_recordings, prepare
from .reading import read_input


def analyze(
    source: Any, settings: Settings | None = None, *, progress: Progress = silent, checkpoints: Path | None = None
) -> Analysis:
    """Lifetimes and states from a movie or a track table, given as a path or an array.

    A result folder is fitted again with the options that made it, but for those that ``settings`` were given.
    ``progress(stage, done, total)`` is called throughout. With a ``checkpoints`` folder, interrupted tracking resumes.
    """
    settings = with_carried_options(source, checked_settings(settings))
    require_step_sources(settings)
    recording, description = _read_one_recording(source, settings, progress, checkpoints)
    prepared = prepare(recording, settings, description, progress, checkpoints)
    return fit_recordings([prepared], progress)[0]


def refit(analysis: Analysis, settings: Settings, progress: Progress = silent) -> Analysis:
    """The same tracks with other options, which may correct the pixel size and the interval."""
    as_it_was = analysis.recording()
    recording = as_it_was.rescaled(settings.pixel_size, settings.frame_interval)
    prepared = prepare(recording, settings, analysis.run["input"], progress)
    if recording is as_it_was and _for_all_beads(settings) == _for_all_beads(Settings(**analysis.run["requested"])):
        prepared = replace(prepared, earlier=analysis.solutions)
    return fit_recordings([prepared], progress)[0]


def _for_all_beads(settings: Settings) -> dict[str, Any]:
    """Give the options that bear on how all beads are fitted. The fit sees for itself what edits do to single ones."""
    others = {"include", "exclude", "exclude_span", "pixel_size", "frame_interval", *options_of_stage("report")}
    return settings.with_absolute_paths().model_dump(exclude=others)


def track(
    source: Any, settings: Settings | None = None, *, progress: Progress = silent, checkpoints: Path | None = None
) -> Analysis:
    """As ``analyze``, but stops after the tracks, the beads and the drift."""
    settings = with_carried_options(source, checked_settings(settings))
    recording, description = _read_one_recording(source, settings, progress, checkpoints)
    cleaned = clean(recording, settings)
    return Analysis(**assemble_result(recording, settings, description, option_inputs(settings), cleaned))


def _read_one_recording(
    source: Any, settings: Settings, progress: Progress, checkpoints: Path | None
) -> tuple[RawTracks, dict[str, Any]]:
    if isinstance(source, str | Path) and is_study(Path(source)):
        raise DhmmError(f"'{source}' is a study folder. Open it with load_study(), or give one of the results in it.")
    try:
        return read_input(source, settings, progress, checkpoints)
    except DhmmError:
        if isinstance(source, str | Path | pd.DataFrame) and is_sheet(source):
            raise DhmmError(
                "That is a study sheet, which lists recordings. Give it to analyze_study(), or give one of them."
            ) from None
        raise


def checked_settings(settings: Settings | None) -> Settings:
    if not isinstance(settings, Settings | None):
        raise DhmmError(f"Options must be a Settings, as in Settings(pixel_size=65), not a {type(settings).__name__}.")
    return settings or Settings()
