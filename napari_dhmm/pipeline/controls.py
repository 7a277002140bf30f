"""Control recordings: which of their beads is which, and the step models that they give."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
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
from .carrying_over import carried_options
from .reading import read_recording
from .same_beads import same_beads

_SAME_ANCHOR_NM = 1500.0
_CHOICES_IN_A_CONTROL = ("include", "exclude", "exclude_span", "start", "end")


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
    def of(cls, name: str, recording: RawTracks, own_settings: Settings, same_ids: bool = False) -> "Control":
        return cls(name, recording, clean(recording, own_settings).traces, same_ids)

    @classmethod
    def before_protein(cls, recording: RawTracks, settings: Settings) -> "Control | None":
        if settings.protein_added is None:
            return None
        first_s, last_s = recording.start_s, recording.start_s + len(recording.frames) * recording.dt_s
        if not first_s < settings.protein_added < last_s:
            raise DhmmError(f"--protein-added must lie within the recording, from {first_s:g} to {last_s:g} s.")
        before = recording.between(None, settings.protein_added)
        own_settings = control_settings(settings).replace(exclude_span=settings.exclude_span)
        return cls.of("the time before the protein", before, own_settings, same_ids=True)

    @property
    def accepted(self) -> list[Trace]:
        return [trace for trace in self.traces if trace.status == "ok"]

    def require_time_step(self, dt_s: float) -> None:
        if not math.isclose(self.recording.dt_s, dt_s, rel_tol=0.01):
            raise DhmmError(
                f"The control '{self.name}' has a time step of {self.recording.dt_s:g} s, not {dt_s:g} s. "
                "Give a control recorded at the same frame rate."
            )

    def match(self, recording: RawTracks, everyone: list[Trace], traces: list[Trace]) -> list[Array | None]:
        """Find the control trace of each of ``traces``, which are some of ``everyone`` in the recording.

        Beads are matched one to one: by id between tables, and by their anchors where one was tracked in a movie.
        """
        self.require_time_step(recording.dt_s)
        accepted = self.accepted
        if len(self.traces) == len(recording.tracks) == len(accepted) == 1:
            return [accepted[0].usable_nm] * len(traces)
        if self.same_ids or not (recording.from_movie or self.recording.from_movie):
            by_id = {trace.track.bead: trace.usable_nm for trace in accepted}
            return [by_id.get(trace.track.bead) for trace in traces]
        # Rejected beads take part, so that a bead whose own control is unusable does not get its neighbour's.
        now, then = _lasting(everyone), _lasting(self.traces)
        pairs = same_beads(_anchors_nm(now), _anchors_nm(then), _SAME_ANCHOR_NM)
        partners = {now[row].track.bead: then[partner] for row, partner in pairs.items()}
        by_id = {bead: partner.usable_nm for bead, partner in partners.items() if partner.status == "ok"}
        return [by_id.get(trace.track.bead) for trace in traces]

    def pooled_nm(self) -> Array:
        """All accepted beads end to end, with a gap between them."""
        if not self.accepted:
            raise DhmmError(
                f"The control '{self.name}' has no usable bead: {self.traces[0].reason} Give another control."
            )
        gap = np.full((len(self.recording.fields), 1, 2), np.nan)
        return np.concatenate([part for trace in self.accepted for part in (trace.usable_nm, gap)], axis=1)


def _lasting(traces: list[Trace]) -> list[Trace]:
    """Leave out the tracks of beads that only passed by."""
    return [
        trace for trace in traces if trace.status not in ("short", "free") and np.isfinite(trace.anchors_nm[0]).all()
    ]


def _anchors_nm(traces: list[Trace]) -> Array:
    return np.array([trace.anchors_nm[0] for trace in traces])


def calibrated_model(unlooped: Control, looped: Control) -> Model:
    looped.require_time_step(unlooped.recording.dt_s)
    return calibrate(unlooped.pooled_nm(), looped.pooled_nm(), unlooped.recording.dt_s)


def read_control(
    source: str | Path, settings: Settings, progress: Progress = silent, checkpoints: Path | None = None
) -> Control:
    """A control that is itself a result keeps the beads and the times that were left out of it."""
    own_settings = control_settings(settings).replace(**carried_options(source, Settings(), _CHOICES_IN_A_CONTROL))
    recording = read_recording(source, own_settings, progress, checkpoints)
    return Control.of(Path(source).name, recording, own_settings)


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
