"""The Track dock: check what was found in the movie, then press one button."""

from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFileDialog, QLabel, QPushButton, QWidget
from superqt import QCollapsible

from ...analysis import Analysis
from ...arrays import Array
from ...errors import DhmmError
from ...io.movies.movie import Movie
from ...io.movies.timing import Timing
from ...pipeline.edits import Edits
from ...pipeline.run import analyze
from ...progress import Progress
from ...raw_tracks import UnconfirmedInterval
from ...settings import Settings
from ..reader import CHOICES
from ..viewer.layers import is_time_series, movie_of
from ..viewer.review import report_lost_edits, tracked_again
from ..viewer.workspace import FIT_CHOICES, Workspace, pixel_at
from ..widgets.banner import Banner
from ..widgets.docks import join_the_others, while_it_lasts
from ..widgets.form import SettingsForm, button, choice, column, list_layers, note, remember, row, scrolling
from ..widgets.jobs import ProgressRow, plain_errors
from ..widgets.words import in_dock_words
from .bead_preview import EDITS, BeadPreview

_VIEWS = {"both fields": None, "even field": "even", "odd field": "odd"}


class TrackDock(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.workspace = workspace = Workspace.of(napari_viewer)
        self._viewer, self.preview = workspace.viewer, BeadPreview(self, workspace.viewer, workspace.settings)
        self._known: set[Any] = set()
        self.movies, self.view = choice(), choice(*_VIEWS)
        self.scale = SettingsForm("pixel_size", "frame_interval")
        self.options = SettingsForm(
            "fields", "contrast", "bead_diameter threshold", "start end", "region", "background", "tracker drift"
        )
        self.origin, self.found = note(), note("Drop a movie on the window, or choose File > Open Sample.")
        self._offered: UnconfirmedInterval | None = None
        self.offer = button("", self._accept_offer, "Confirm the file's rate. Every lifetime scales with it.")
        self.offer.hide()
        self.edit = QPushButton("Add or remove beads")
        self.edit.setCheckable(True)
        self.edit.setToolTip("While this is on, click a circled bead to remove it, or any other to add it.")
        self.go = button("Track and fit", self.run, "Track every bead, remove the drift, and fit the looping kinetics.")
        self.go.setStyleSheet("font-weight: bold; padding: 8px;")
        self.save = button("Save settings...", self._save, "To load them again, here or on the command line.")
        self.more = QCollapsible("Correct or limit the tracking")
        self.more.addWidget(
            column(
                QWidget(),
                self.options,
                row(
                    self.edit,
                    button("Region from view", self._use_view, "Zoom to a part of the movie, then track only that."),
                ),
                row(
                    button("Load settings...", self._load),
                    self.save,
                ),
            )
        )
        self.more.layout().setContentsMargins(0, 0, 0, 0)
        self.progress = ProgressRow(workspace.runner)
        form = column(
            QWidget(),
            row(QLabel("Movie"), self.movies, self.view),
            self.scale,
            self.origin,
            self.offer,
            self.found,
            self.go,
            self.progress,
            self.more,
            None,
        )
        column(self, (scrolling(form), 1)).layout().setContentsMargins(0, 0, 0, 0)
        self.banner = Banner(self._viewer, over=self)
        self.view.setToolTip("An interlaced frame holds two fields, which were taken one after the other.")
        self._timer = QTimer(self, singleShot=True, interval=150)
        self._timer.timeout.connect(self._update_preview)
        for form in (self.scale, self.options):
            form.show_settings(workspace.settings)
            form.edited.connect(self._timer.start)
        self.scale.edited.connect(plain_errors(self._rescale))
        self.movies.currentIndexChanged.connect(self._movie_chosen)
        self.view.currentIndexChanged.connect(self._show_field)
        self.preview.described.connect(self._describe)
        self.edit.toggled.connect(self._update_preview)
        workspace.layers_changed.connect(self._list_movies)
        workspace.clicked.connect(self._toggle_bead)
        workspace.analysis_changed.connect(self._result_shown)
        while_it_lasts(self, self._viewer.dims.events.point, self._frame_changed)
        self._list_movies()
        join_the_others(self._viewer, self, "Track")

    @property
    def layer(self) -> Any:
        return next((layer for layer in self._viewer.layers if layer.unique_id == self.movies.currentData()), None)

    def settings(self) -> Settings:
        choices = self.layer.metadata.get(CHOICES, {}) if self.layer else {}
        return self.workspace.settings.replace(
            **self.scale.values(), **self.options.values(), **self.preview.edits, **choices
        )

    def _list_movies(self) -> None:
        before, layers = self.movies.currentData(), [layer for layer in self._viewer.layers if is_time_series(layer)]
        list_layers(self.movies, layers)
        if new := [layer for layer in layers if layer.unique_id not in self._known]:
            self.movies.blockSignals(True)
            self.movies.setCurrentIndex(layers.index(new[-1]))
            self.movies.blockSignals(False)
        self._known = {layer.unique_id for layer in layers}
        self.go.setEnabled(bool(layers))
        if self.movies.currentData() != before:
            self.preview.hide_circles()  # At once, for the reason given in Overlay.set_visible.
            QTimer.singleShot(0, self._movie_chosen)  # Not while napari is changing its list of layers.

    def _movie_chosen(self, *_: Any) -> None:
        """Take what the file states. Otherwise the last values stay, for the user to confirm."""
        if self.preview.found is not None:
            self.options.show_settings(Settings(), ("start", "end", "region", "background"))
        self.preview.forget_movie()
        self.view.setCurrentIndex(0)
        self.view.setEnabled(False)
        if self.layer is None:
            return
        self.workspace.show_only(self.layer)
        movie = movie_of(self._viewer, self.layer)
        stated: dict[str, Any] = {"pixel_size": movie.pixel_size_nm}
        self.offer.hide()
        if movie.interval_s or movie.times_s is not None:
            plain_errors(lambda: stated.update(frame_interval=self._cameras_interval_s(movie)))()
        stated = {name: value for name, value in stated.items() if value and name not in self.workspace.given}
        self.scale.show_settings(Settings(**stated), list(stated))
        unstated = [name for name in self.scale.widgets if name not in {*stated, *self.workspace.given}]
        self.scale.carry_over(unstated)
        origin = "Confirm these two, then press the button."
        if unstated:
            origin = f"The file does not state the {' or the '.join(unstated).replace('_', ' ')}: enter or confirm it."
        if self._offered and not self.offer.isHidden():
            origin += f" Its {self._offered.interval_s:g} s is only {self._offered.origin}."
        self.origin.setText(origin)
        self._timer.start()

    def _cameras_interval_s(self, movie: Movie) -> float | None:
        """An interval that need not be the camera's is not filled in, but offered for the user to confirm."""
        try:
            return Timing.of(movie, Settings()).dt_s
        except UnconfirmedInterval as doubt:
            self._offered = doubt
            self.offer.setText(f"The camera took {1 / doubt.interval_s:.4g} frames/s: use {doubt.interval_s:g} s")
            self.offer.show()
            return None

    def _accept_offer(self) -> None:
        assert self._offered is not None
        self.scale.show_settings(Settings(frame_interval=self._offered.interval_s), ("frame_interval",))
        self.offer.hide()
        self.scale.edited.emit()

    def _frame_changed(self) -> None:
        if self.preview.showing:
            self._timer.start()

    def _has_result(self) -> bool:
        return self.workspace.overlay is not None and self.workspace.overlay.image is self.layer

    def _rescale(self) -> None:
        settings = self.settings()
        if self._has_result() and settings.pixel_size and settings.frame_interval:
            self.workspace.review.rescale(settings.pixel_size, settings.frame_interval)

    def _update_preview(self, *_: Any) -> None:
        try:
            if self.layer is not None:
                self.preview.update(self.layer, self.settings(), self._has_result() and not self.edit.isChecked())
        except DhmmError as error:
            self._describe(str(error))

    def _describe(self, text: str) -> None:
        self.found.setText(in_dock_words(text))
        self.view.setEnabled(self.preview.found is not None and self.preview.found.layout.row_step == 2)

    def _toggle_bead(self, world: Array) -> None:
        if self.edit.isChecked():
            self.preview.toggle_bead(self.layer, world)
            self._update_preview()

    def _show_field(self, *_: Any) -> None:
        field = _VIEWS[self.view.currentText()]
        self.preview.show_field(self.layer, field)
        self.workspace.set_view(field=field)

    def _result_shown(self) -> None:
        if self._has_result():
            self.scale.show_settings(self.workspace.review.wanted)
        self.edit.blockSignals(True)
        self.edit.setChecked(False)
        self.edit.blockSignals(False)
        self.preview.remove_circles()
        if self.preview.found is None:
            self._timer.start()
        self._show_field()

    def _use_view(self) -> None:
        if self.layer is not None:
            camera = self._viewer.scene.camera
            centre, half = np.array(camera.center[-2:]), np.array(self._viewer.canvas.size) / camera.zoom / 2
            corners = np.maximum([pixel_at(self.layer, centre - half), pixel_at(self.layer, centre + half)], 0)
            self.options.show_settings(Settings(region=np.rint(corners).astype(int).ravel().tolist()), ("region",))
            self._update_preview()

    def _load(self) -> None:
        if path := QFileDialog.getOpenFileName(self, "Load settings", "", "Settings (*.toml)")[0]:
            self.workspace.settings = settings = Settings.load(path)
            self.preview.edits = settings.model_dump(include=EDITS)
            self.scale.show_settings(settings, [name for name in self.scale.widgets if getattr(settings, name)])
            self.options.show_settings(settings)
            self._update_preview()

    def _save(self) -> None:
        settings = self.settings()
        if path := QFileDialog.getSaveFileName(self, "Save settings", "microscope.toml", "Settings (*.toml)")[0]:
            settings.save(Path(path))

    def run(self) -> None:
        settings, layer = self.settings(), self.layer
        for name in self.scale.widgets:
            if getattr(settings, name) is None:
                self.scale.widgets[name].native.setFocus()
                raise DhmmError(
                    f"Enter '{Settings.model_fields[name].title}' first: every result depends on it, so it is never "
                    "guessed."
                )
        workspace, review = self.workspace, self.workspace.review
        if not (self.scale.confirmed() and review.may_discard()):
            return
        remember(settings)
        old, edits = (review.analysis, review.history.now) if self._has_result() else (None, Edits())
        # Tracking again keeps the choice of model.
        settings = settings.replace(**(review.wanted.model_dump(include=FIT_CHOICES) if old else workspace.first_fit))
        workspace.first_fit, movie = {}, movie_of(self._viewer, layer)

        def work(progress: Progress) -> Analysis:
            if old and edits != Edits():
                return tracked_again(old, edits, movie, settings, progress)
            return analyze(movie, settings, progress=progress)

        def then() -> None:
            report_lost_edits(edits, review.history.now)
            workspace.dock("DHMM")

        workspace.run(work, layer, then)
