"""A live session shown in the viewer. It belongs to the viewer, so closing its dock does not end the experiment."""

import math
import time
from typing import Any

import numpy as np
from qtpy.QtCore import QCoreApplication, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication

from ...analysis import Analysis
from ...io.movies.movie import ArrayMovie
from ...live import history
from ...live.session import LiveSession
from ...live.view import LiveMarks, LiveMovie
from ...report.marks import Marks
from ...tables.result import BeadView
from ...traces.trace import Flag
from ..viewer.layers import HELPER, current_frame, go_to_frame, image_options
from ..viewer.workspace import Workspace
from ..widgets.banner import clear_banners
from ..widgets.docks import hide_dock
from ..widgets.form import ask
from ..widgets.jobs import Runner, show_error

_FRAME_MS, _TICKS_PER_REFRESH = 80, 5
_TRACE_S = 60.0
_CATCHING_UP_S = 5.0


class LiveRun(QObject):
    changed = Signal()
    refreshed = Signal(object)  # The session's status.

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._workspace, self._viewer, self.runner = workspace, workspace.viewer, Runner(self)
        self.session: LiveSession | None = None
        self.following, self.layer = True, None
        self._marks: LiveMarks | None = None
        self._shown = self._ticks = 0
        self._acquiring_at = -math.inf
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._tick)
        QCoreApplication.instance().aboutToQuit.connect(self.halt)

    @property
    def running(self) -> bool:
        return self._timer.isActive()

    def start(self, session: LiveSession) -> None:
        self.session, self.layer, self._marks, self.following = session, None, None, True

        def begin(progress: Any) -> None:
            progress("Getting ready", 0, 1)
            session.start()

        clear_banners()
        self.runner.start(begin, self._started, self._failed)
        self.changed.emit()

    def _started(self, _: None) -> None:
        self._workspace.dock_below("Live plots")
        self._timer.start(_FRAME_MS)
        self.changed.emit()

    def _failed(self, error: BaseException) -> None:
        self.session = None
        hide_dock(self._viewer, "Live plots")
        self.changed.emit()
        show_error(error)

    def stop(self) -> None:
        if (session := self.session) is None or not self.running:
            return
        self._timer.stop()
        self.runner.start(
            lambda progress: ((analysis := session.stop(progress)), Marks(analysis)), self._finished, self._failed
        )
        self.changed.emit()

    def _finished(self, result: tuple[Analysis, Marks]) -> None:
        assert self.session is not None
        folder, self.session = self.session.out, None
        self.changed.emit()
        movie_remains = result[0].run["input"]["path"] is not None
        self._workspace.open_result(folder) if movie_remains else self._workspace.show(*result, self.layer, folder)
        self._workspace.dock("DHMM")

    def halt(self) -> None:
        """Keep the positions, without a fit."""
        if self.session and self.running:
            self._timer.stop()
            self.session.halt()

    def mark_protein(self) -> None:
        if (session := self.session) is None:
            return
        added_s = session.settings.protein_added
        if not added_s or ask(f"The protein was added at {added_s:.0f} s. Move that mark to now?"):
            session.mark_protein_added()

    def mark_period(self, name: str) -> None:
        """Without a name, the present period ends, and time is left out until the next."""
        if self.session is not None:
            self.session.mark_period(name.strip() or None)

    def set_following(self, following: bool) -> None:
        self.following = following
        if self.layer in self._viewer.layers:
            self._shown = current_frame(self._viewer, self.layer)

    def go_to(self, time_s: float) -> None:
        if self.session and self.session.engine and self.layer in self._viewer.layers:
            go_to_frame(self._viewer, self.layer, round(time_s / self.session.engine.dt_s))

    def _tick(self) -> None:
        assert self.session is not None
        if self.session.source.acquiring:
            self._acquiring_at = time.monotonic()
        if (engine := self.session.engine) and len(engine.history):
            self._show_newest(self.session, engine.history.slot(-1))
        self._ticks += 1
        if self._ticks % _TICKS_PER_REFRESH == 0:
            self.refreshed.emit(self.session.status())
        if self.session.wait(0):
            self.stop()

    def _show_newest(self, session: LiveSession, newest: int) -> None:
        assert session.engine is not None
        if self.layer is None:
            if (image := session.image(newest)) is None:
                return
            self._like, self._marks = image, LiveMarks(session.engine)
            options = image_options(self._viewer, ArrayMovie(image[None]), "live")
            self.layer = self._viewer.add_image(
                LiveMovie(session, newest + 2, image), **options, metadata={HELPER: True}
            )
            self._workspace.show_overlay(self.layer, self._marks, session.engine.pixel_size_nm)
            self._workspace.select(0)
        elif self.layer not in self._viewer.layers:
            return  # The user removed the picture; the run goes on.
        elif self._user_moves_sliders() and self.following and current_frame(self._viewer, self.layer) != self._shown:
            self.following = False
            self.changed.emit()
        assert self._marks is not None
        self._marks.statuses = {int(bead.bead): bead.status for bead in session.beads}
        if (
            n_states := max([2, *(len(bead.fit.occupancy) for bead in session.beads if bead.fit)])
        ) != self._marks.n_states:
            self._marks.n_states = n_states
            self._workspace.show_overlay(self.layer, self._marks, session.engine.pixel_size_nm)
        if newest >= len(self.layer.data):
            self.layer.data = LiveMovie(session, newest + 1, self._like)
        if self.following:
            go_to_frame(self._viewer, self.layer, newest)
            self._shown = current_frame(self._viewer, self.layer)

    def _user_moves_sliders(self) -> bool:
        """napari-micromanager moves them during an acquisition, and for a while after as it catches up."""
        quiet = time.monotonic() - self._acquiring_at > _CATCHING_UP_S
        return quiet or QApplication.mouseButtons() != Qt.MouseButton.NoButton

    def recent_trace(self) -> BeadView | None:
        """The selected bead over the last minute, or around the frame that the user has scrubbed to."""
        engine, bead = self.session and self.session.engine, self._workspace.selected
        if not engine or not isinstance(bead, int) or not len(engine.history):
            return None
        n, stop = round(_TRACE_S / engine.dt_s), len(engine.history)
        if not self.following and self.layer in self._viewer.layers:
            stop = min((engine.history.frame_at(current_frame(self._viewer, self.layer)) or 0) + n // 2, stop)
        start = max(stop - n, 0)
        rho_nm, states = (values.T[:1] for values in engine.history.trace(bead, start, stop))
        flags = np.select([np.isnan(rho_nm), states == history.STUCK], [Flag.LOST, Flag.STUCK], Flag.OK)
        times_s, xy_nm = engine.history.slots(start, stop)[None] * engine.dt_s, np.stack([rho_nm, 0 * rho_nm], axis=-1)
        n_states = self._workspace.overlay.marks.n_states if self._workspace.overlay else 2
        return BeadView(
            bead, "ok", start, times_s, xy_nm, flags, states, np.nan * rho_nm, None, np.zeros(0), str(bead), n_states
        )
