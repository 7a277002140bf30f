"""What the docks of one viewer share: the result, its overlay, the selected bead and the running job."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from app_model.types import KeyCode, KeyMod
from napari.layers import Image
from qtpy.QtCore import QEventLoop, QObject, QTimer, Signal
from qtpy.QtWidgets import QApplication

from ... import precompile
from ...analysis import Analysis, load
from ...arrays import Array
from ...errors import DhmmError
from ...io.movies.movie import Movie
from ...io.sources import is_movie, open_movie
from ...progress import Progress
from ...raw_tracks import BeadId
from ...report.marks import Marks, MarkSource
from ...settings import options_of_group
from ...simulate.sample import sample_movie
from ...tables.result import BeadView
from ..widgets.banner import tell
from ..widgets.docks import CloseGuard, hide_dock, open_dock, opened
from ..widgets.form import remembered
from ..widgets.jobs import Runner, plain_errors
from ..widgets.napari_internals import main_window
from .layers import (
    HELPER,
    Blank,
    current_frame,
    go_to_frame,
    image_options,
    in_pixels,
    is_same_movie,
    is_time_series,
    keep_in_nm,
    set_pixel_size,
    set_shown,
    shown_pixel_size,
)
from .legend import Legend
from .overlay import Overlay
from .review import Review
from .room import Room
from .saving import Saver

_TOP_BAND_PX = 48
LIMITS = ("min_rms", "max_rms", "max_axis_ratio")
# These stay as they are for the next movie, while periods and edits belong to one recording.
FIT_CHOICES = options_of_group("Kinetics") - {"period", "reference"} | {"ruler", *LIMITS}


class Workspace(QObject):
    analysis_changed = Signal()
    recording_changed = Signal()  # Before that, unless it is only a refit.
    selection_changed = Signal()
    time_changed = Signal(float)
    layers_changed = Signal()
    clicked = Signal(object)  # A position in the viewer's world coordinates.

    def __init__(self, viewer: Any) -> None:
        super().__init__()
        self.viewer, self.runner, self.settings = viewer, Runner(self), remembered()
        self.marks: Marks | None = None
        self.overlay: Overlay | None = None
        self.selected: BeadId | None = None
        self.view_options: dict[str, Any] = {}
        self.given: dict[str, Any] = {}  # Options from the command line, which outrank what a file states.
        self.first_fit: dict[str, Any] = {}  # Chosen in the DHMM dock before there was anything to fit.
        self.live: Any = None  # The LiveRun, once the Live dock has been opened.
        self.save_in_study: Callable[[], None] | None = None  # Set while the result is a recording of a study.
        self._working_on: Any = None
        self._has_a_study = False
        self.bead_view: BeadView | None = None  # Of the selected bead.
        self.review = Review(self, self.runner, self._refit, self._save_and_wait)
        self.saver, self.room, self.legend = Saver(self, self.review), Room(self, viewer), Legend(viewer)
        # The canvas has its new size only a moment after the legend or a dock has come or gone.
        self._reframing = QTimer(main_window(viewer), singleShot=True, interval=50)
        self._reframing.timeout.connect(self._frame_the_overlay)
        self.room.changed.connect(self._reframing.start)
        CloseGuard(self, viewer, self._may_close)
        undo = KeyMod.CtrlCmd | KeyCode.KeyZ
        for keys, steps in ((undo, -1), (undo | KeyMod.Shift, 1), (KeyMod.CtrlCmd | KeyCode.KeyY, 1)):
            viewer.bind_key(keys, plain_errors(partial(self.review.step, steps)), overwrite=True)
        viewer.mouse_drag_callbacks.append(self._on_mouse)
        viewer.dims.events.point.connect(self._on_step)
        viewer.layers.events.removed.connect(self._on_removed)
        viewer.layers.events.inserted.connect(self._on_inserted)
        for part in ("tracking", "fit"):
            precompile.start(part)

    @classmethod
    def of(cls, viewer: Any) -> "Workspace":
        """The viewer keeps its workspace alive through its mouse callback, so the two go together."""
        viewer = getattr(viewer, "__wrapped__", viewer)
        owners = (getattr(callback, "__self__", None) for callback in viewer.mouse_drag_callbacks)
        return next((owner for owner in owners if isinstance(owner, cls)), None) or cls(viewer)

    @property
    def analysis(self) -> Analysis | None:
        return self.review.analysis

    def dock(self, name: str) -> Any:
        """Open the Track, DHMM, Study or Live dock, and bring it to the front."""
        return open_dock(self.viewer, name)

    def dock_below(self, name: str) -> Any:
        """Open 'Time' or 'Live plots' along the bottom, in place of the other."""
        hide_dock(self.viewer, "Live plots" if name == "Time" else "Time")
        if (widget := opened(self.viewer, name)) is None or not widget.isVisible():
            self.room.before_opening_below()
            self.room.opened_below(widget := self.dock(name))
        return widget

    def save(self) -> None:
        self.saver.analysis()
        (self.save_in_study or self.saver.save)()

    def _save_and_wait(self) -> None:
        plain_errors(self.save)()
        flags = QEventLoop.ProcessEventsFlag
        study = opened(self.viewer, "Study")
        runners = [self.runner, self.saver.runner, *([study.runner] if study else [])]
        while any(runner.busy for runner in runners):
            QApplication.processEvents(flags.ExcludeUserInputEvents | flags.WaitForMoreEvents)

    def _may_close(self) -> bool:
        if closing := self.review.may_discard():
            self.room.restore()  # Or napari might remember its own docks as hidden.
        return closing

    def clear(self) -> None:
        """For another file, beside which the last one's numbers, movie and time would mislead."""
        self.runner.cancel()
        self.review.clear()
        self.marks = None
        for layer in filter(is_time_series, self.viewer.layers):
            set_shown(layer, False)
        self.viewer.dims.set_point(0, 0)
        self._remove_overlay()
        hide_dock(self.viewer, "Time")
        self.recording_changed.emit()
        self.analysis_changed.emit()
        self.select(None)

    def run(self, work: Callable[[Progress], Analysis], image: Any, then: Callable[[], Any] | None = None) -> None:
        """Analyse in the background, and show the result on ``image``, or on a stand-in if that is None."""

        def done(result: tuple[Analysis, Marks]) -> None:
            self.show(*result, image)
            if then:
                then()

        self._working_on = image
        self.runner.start(_with_marks(work), done)

    def _refit(self, work: Callable[[Progress], Analysis]) -> None:
        def done(result: tuple[Analysis, Marks]) -> None:
            self.review.refitted(result[0])
            self._display(*result, self.overlay.image if self.overlay else None)
            self.review.release()

        self._working_on = None
        self.runner.start(_with_marks(work), done)

    def open_result(self, folder: Path, then: Callable[[], Any] | None = None, *, in_front: bool = True) -> None:
        def read(progress: Progress) -> tuple[Analysis, Marks, Movie | None]:
            progress("Opening the result", 0, 1)
            analysis = load(folder)
            return analysis, Marks(analysis), _find_movie(analysis, folder) or _sample_of(analysis)

        def done(result: tuple[Analysis, Marks, Movie | None]) -> None:
            analysis, marks, movie = result
            image = None if movie and movie.path else self._open_layer_of(analysis)
            if image is None and movie:
                image = self._layer_of(movie, movie.name)
            if image is None and "frame_shape" in analysis.run["found"]:
                name = analysis.run["input"]["name"]
                tell(f"The movie ({name}) was not found. To see it, put it in or beside the result folder.")
            self.show(analysis, marks, image, folder)
            self.go_to(0)
            if then:
                then()

        self._working_on = None
        if in_front:
            self.dock("DHMM")
        self.runner.start(read, done)

    def show(self, analysis: Analysis, marks: Marks, image: Any, folder: Path | None = None) -> None:
        """The result of another recording, or of tracking again. It is saved if it has a ``folder``."""
        self.review.begin(analysis, folder)
        self.selected = self.bead_view = None
        self.recording_changed.emit()
        self._display(analysis, marks, image)
        self.dock_below("Time")
        self._on_step()

    def _display(self, analysis: Analysis, marks: Marks, image: Any) -> None:
        if image is None or image not in self.viewer.layers:
            image = self._layer_of(Blank(marks.shape), "no movie", contrast_limits=(0, 255), metadata={HELPER: True})
            go_to_frame(self.viewer, image, 0)
        self.marks = marks
        self.show_overlay(image, marks, marks.pixel_size_nm)
        assert self.overlay is not None
        self.overlay.set_background(analysis.background)
        beads = analysis.summary
        if self.selected not in beads.bead.tolist():
            best = beads[beads.verdict == "looping"] if analysis.fitted else beads[:0]
            self.selected = [*best.bead.tolist(), *beads.bead.tolist()][0]
        self.analysis_changed.emit()
        self.select(self.selected)

    def _layer_of(self, movie: Movie, name: str, **options: Any) -> Any:
        """A layer that shows just this already, or else a new one."""
        if (shown := next((layer for layer in self.viewer.layers if is_same_movie(layer, movie)), None)) is not None:
            movie.close()
            self.show_only(shown)
            return shown
        return self.viewer.add_image(movie, **image_options(self.viewer, movie, name) | options)

    def _open_layer_of(self, analysis: Analysis) -> Any:
        """For a movie that is no file, such as the sample. It is known by its first frame."""
        movies = [layer for layer in self.viewer.layers if is_time_series(layer) and not layer.multiscale]
        first = analysis.first_frame
        return next((layer for layer in movies if first is not None and np.array_equal(layer.data[0], first)), None)

    def show_overlay(self, image: Any, marks: MarkSource, pixel_size_nm: tuple[float, float]) -> None:
        before = self.overlay
        same_place = before is not None and before.image is image and np.allclose(image.scale[-2:], pixel_size_nm[::-1])
        if before and same_place and all(layer in self.viewer.layers for layer in before.layers.values()):
            before.marks = marks
            before.draw_legend()
        else:
            self._remove_overlay(keep=image)
            for other in self.viewer.layers:
                # Layers drawn on the movie stay on it, and napari drops the scale bar's unit if any layer lacks it.
                if other is image:
                    set_pixel_size(other, pixel_size_nm)
                elif in_pixels(other):
                    keep_in_nm(other, pixel_size_nm)
            self.show_only(image)
            self.overlay = Overlay(self.viewer, image, marks, self.legend)
            self.frame_view(image)
            self._reframing.start()
        self._share_the_window()
        self.set_view()

    def make_room_for_a_study(self, wanted: bool) -> None:
        """Its plots take the place of the canvas while that has nothing to show."""
        self._has_a_study = wanted
        self._share_the_window()

    def _share_the_window(self) -> None:
        standing_in = isinstance(self.overlay.image.data, Blank) if self.overlay else self._has_a_study
        others = any(layer.visible and HELPER not in layer.metadata for layer in self.viewer.layers)
        self.room.arrange(without_movie=standing_in and not others)

    def _frame_the_overlay(self) -> None:
        if self.overlay and self.overlay.image in self.viewer.layers and self.overlay.image.visible:
            self.frame_view(self.overlay.image)

    def show_only(self, image: Any) -> None:
        """Hide the other movies, and with them their overlay, which would mislead on this one."""
        for other in self.viewer.layers:
            if isinstance(other, Image) and other.ndim > 2:
                set_shown(other, other is image)
        go_to_frame(self.viewer, image, current_frame(self.viewer, image))  # The slider may be beyond its end.
        self.frame_view(image)

    def frame_view(self, image: Any) -> None:
        """Fit the view to one movie, below the time and the scale bar. napari's own reset counts hidden layers too."""
        self.viewer.fit_to_view(layers=[image])
        camera, height_px = self.viewer.scene.camera, self.viewer.canvas.size[0]
        if height_px > 3 * _TOP_BAND_PX:
            camera.zoom = min(camera.zoom, (height_px - _TOP_BAND_PX - 4) / np.ptp(image.extent.world[:, -2]))
            *depth, y, x = camera.center
            camera.center = (*depth, y - _TOP_BAND_PX / 2 / camera.zoom, x)

    def _remove_overlay(self, keep: Any = None) -> None:
        if overlay := self.overlay:
            self.overlay = None
            overlay.remove()
            if overlay.image is not keep and HELPER in overlay.image.metadata and overlay.image in self.viewer.layers:
                self.viewer.layers.remove(overlay.image)
            if keep is None:
                self._share_the_window()

    def set_view(self, **options: Any) -> None:
        """Attributes of the overlay that outlast it: ``field``, ``show_anchors``, ``show_trails``."""
        self.view_options |= options
        if self.overlay:
            for name, value in self.view_options.items():
                setattr(self.overlay, name, value)
            self._on_step()

    def select(self, bead: BeadId | None) -> None:
        analysis, self.selected = self.analysis, bead
        self.bead_view = analysis.bead(bead) if analysis and bead in analysis.beads.bead.tolist() else None  # type: ignore[arg-type]
        self.set_view(selected=bead)
        self.selection_changed.emit()

    def go_to(self, time_s: float) -> None:
        if self.overlay and self.marks is self.overlay.marks:
            go_to_frame(self.viewer, self.overlay.image, self.marks.frame_at(time_s))

    def _on_step(self, *_: Any) -> None:
        if (
            self.overlay
            and self.overlay.image in self.viewer.layers
            and self.viewer.dims.ndim >= self.overlay.image.ndim
        ):
            self.overlay.update()
            self.time_changed.emit(self.overlay.now.time_s)

    def _on_mouse(self, viewer: Any, event: Any) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        if np.abs(np.array(event.pos) - start).max() <= 3:
            self.click(np.array(event.position))

    def click(self, world: Array) -> None:
        if self.overlay and (bead := self.overlay.bead_at(pixel_at(self.overlay.image, world))) is not None:
            self.select(bead)
        self.clicked.emit(world)

    def _on_inserted(self, event: Any) -> None:
        if in_pixels(event.value) and (pixel_size_nm := shown_pixel_size(self.viewer)):
            keep_in_nm(event.value, pixel_size_nm)
        if HELPER not in event.value.metadata:
            self._share_the_window()
        self.layers_changed.emit()

    def _on_removed(self, event: Any) -> None:
        if event.value is self._working_on:
            self.runner.cancel()
        if self.overlay and event.value is self.overlay.image:
            self.overlay.set_visible(False)
            QTimer.singleShot(0, self._drop_orphan)  # Not while napari is itself removing layers.
        self.layers_changed.emit()

    def _drop_orphan(self) -> None:
        if self.overlay and self.overlay.image not in self.viewer.layers:
            self._remove_overlay()


def pixel_at(image: Any, world: Array) -> Array:
    """x and y in the image's pixels."""
    return ((world[-2:] - image.translate[-2:]) / image.scale[-2:])[::-1]


def _find_movie(analysis: Analysis, folder: Path) -> Movie | None:
    """Where it was, or in or beside the result folder. A file of another size is another movie."""
    source, shape = analysis.run["input"], analysis.run["found"].get("frame_shape")
    name = Path(source["name"]).name
    for path in (Path(source["path"] or folder / name), folder / name, folder.parent / name) if shape else ():
        try:
            if is_movie(path) and (
                path.is_dir() or path.stat().st_size == source.get("bytes") or analysis.run["found"].get("live")
            ):
                movie = open_movie(path, analysis.settings)
                if list(movie.shape[1:]) == shape:
                    return movie
                movie.close()
        except (DhmmError, OSError):
            continue
    return None


def _sample_of(analysis: Analysis) -> Movie | None:
    """The sample is no file, and is drawn anew. It is known by its first frame."""
    if analysis.run["input"]["path"] or analysis.first_frame is None:
        return None
    movie = sample_movie()
    return movie if np.array_equal(movie[0], analysis.first_frame) else None


def _with_marks(work: Callable[[Progress], Analysis]) -> Callable[[Progress], tuple[Analysis, Marks]]:
    def in_the_background(progress: Progress) -> tuple[Analysis, Marks]:
        analysis = work(progress)
        _ = analysis.summary, analysis.diagnostics  # They are cached, and the window would wait for them.
        return analysis, Marks(analysis)

    return in_the_background
