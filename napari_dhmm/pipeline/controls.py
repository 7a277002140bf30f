"""Control recordings: which of their beads is which, and the step models that they give."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array, length
from ..errors import DhmmError
from ..io.sources import existing
from ..kinetics.model.step_models import Model, load_model
from ..kinetics.reference.calibrate import calibrate
from ..physics.ruler import Ruler
from ..progress import Progress, silent
from ..raw_tracks import RawTracks
from ..settings import Settings
from ..traces.clean import clean
from ..traces.trace import Trace
from .reading import read_recording

_SAME_ANCHOR_NM = 1500.0


def control_settings(settings: Settings) -> Settings:
    """A control shares the microscope's settings, but not the experiment's time range or choice of beads."""
    choices = dict.fromkeys(("include", "exclude", "exclude_span", "keep_states", "period"), ())
    return settings.replace(start=None, end=None, protein_added=None, **choices)


@dataclass(frozen=True)
class Control:
    name: str
    recording: RawTracks
    traces: list[Trace]
    same_ids: bool = False

    @classmethod
    def of(cls, name: str, recording: RawTracks, settings: Settings, same_ids: bool = False) -> "Control":
        return cls(name, recording, clean(recording, control_settings(settings)).traces, same_ids)

    @classmethod
    def before_protein(cls, recording: RawTracks, settings: Settings) -> "Control | None":
        if settings.protein_added is None:
            return None
        first_s, last_s = recording.start_s, recording.start_s + len(recording.frames) * recording.dt_s
        if not first_s < settings.protein_added < last_s:
            raise DhmmError(f"--protein-added must lie within the recording, from {first_s:g} to {last_s:g} s.")
        return cls.of("the time before the protein", recording.between(None, settings.protein_added), settings, True)

    @property
    def accepted(self) -> list[Trace]:
        return [trace for trace in self.traces if trace.status == "ok"]

    def require_time_step(self, dt_s: float) -> None:
        if not math.isclose(self.recording.dt_s, dt_s, rel_tol=0.01):
            raise DhmmError(
                f"The control '{self.name}' has a time step of {self.recording.dt_s:g} s, not {dt_s:g} s. "
                "Give a control recorded at the same frame rate."
            )

    def match(self, recording: RawTracks, traces: list[Trace]) -> list[Array | None]:
        """Each bead's own control trace: by id between tables, and by the place of its anchor where one was tracked."""
        self.require_time_step(recording.dt_s)
        accepted = self.accepted
        if len(self.traces) == len(recording.tracks) == len(accepted) == 1:
            return [accepted[0].usable_nm] * len(traces)
        if self.same_ids or not (recording.from_movie or self.recording.from_movie):
            by_id = {trace.track.bead: trace.usable_nm for trace in accepted}
            return [by_id.get(trace.track.bead) for trace in traces]
        anchors = np.array([trace.anchors_nm[0] for trace in accepted]).reshape(-1, 2)
        distances = [length(anchors - trace.anchors_nm[0]) for trace in traces]
        return [
            accepted[np.argmin(apart)].usable_nm if np.any(apart < _SAME_ANCHOR_NM) else None for apart in distances
        ]

    def pooled_nm(self) -> Array:
        """All accepted beads end to end, with a gap between them."""
        if not self.accepted:
            raise DhmmError(
                f"The control '{self.name}' has no usable bead: {self.traces[0].reason} Give another control."
            )
        gap = np.full((len(self.recording.fields), 1, 2), np.nan)
        return np.concatenate([part for trace in self.accepted for part in (trace.usable_nm, gap)], axis=1)


def calibrated_model(unlooped: Control, looped: Control) -> Model:
    looped.require_time_step(unlooped.recording.dt_s)
    return calibrate(unlooped.pooled_nm(), looped.pooled_nm(), unlooped.recording.dt_s)


def read_control(
    source: str | Path, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> Control:
    recording = read_recording(source, control_settings(settings), progress, checkpoints)
    return Control.of(Path(source).name, recording, settings)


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


def require_step_sources(settings: Settings) -> None:
    """A wrong name should fail now, not after the tracking."""
    if settings.model:
        load_model(settings.model)
    if settings.ruler:
        Ruler.read(settings.ruler)
    for control in filter(None, (settings.control, settings.looped_control)):
        existing(control)
