"""What tracking would find in a movie, drawn on its present frame, and the user's corrections to it."""

from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from ...arrays import Array, length
from ...progress import Progress
from ...settings import Settings
from ...tracking.survey import Survey, sample_clips, survey
from ..viewer.layers import HELPER, OneField, current_frame, movie_of, placed_like
from ..viewer.overlay import add_marks
from ..viewer.workspace import pixel_at
from ..widgets.jobs import Runner

EDITS = {"add_bead", "remove_bead"}
_SURVEYED = {"pixel_size", "fields", "contrast", "bead_diameter", "threshold", "background", "region", *EDITS}


class BeadPreview(QObject):
    described = Signal(str)

    def __init__(self, owner: QObject, viewer: Any, settings: Settings) -> None:
        super().__init__(owner)
        self._viewer, self.runner = viewer, Runner(self)
        self.edits: dict[str, Any] = settings.model_dump(include=EDITS)
        self.found: Survey | None = None
        self._found_with: dict[str, Any] = {}
        self._circles: Any = None
        self._field_layer: Any = None

    @property
    def showing(self) -> bool:
        return self._circles in self._viewer.layers

    def update(self, layer: Any, settings: Settings, unasked: bool) -> None:
        """With ``unasked``, circles are drawn only if the settings have changed or some are showing already."""
        movie, frame = movie_of(self._viewer, layer), current_frame(self._viewer, layer)
        key = settings.model_dump(include=_SURVEYED)
        known = self.found if self._found_with == key else None
        draw = not unasked or self.showing or (self.found is not None and known is None)

        def look(_: Progress) -> tuple[Survey, Array]:
            found = known or survey(sample_clips(movie, 0, len(movie)), settings)
            return found, found.preview(movie[frame])

        def done(result: tuple[Survey, Array]) -> None:
            self.found, self._found_with = result[0], key
            self.described.emit(_description(*result))
            if draw and layer in self._viewer.layers:
                self._circle(layer, *result)

        def failed(error: BaseException) -> None:
            self.described.emit(str(error))
            self.remove_circles()

        if known is None:
            self.described.emit("Looking for beads. The first time, this takes up to a minute.")
        self.runner.start(look, done, failed)

    def _circle(self, layer: Any, found: Survey, xy_px: Array) -> None:
        if not self.showing:
            self._circles = add_marks(self._viewer, layer, "beads found")
        self._circles.data = xy_px[:, ::-1]
        if len(xy_px):
            self._circles.size, self._circles.border_width = 1.8 * found.diameter_px, 0.06
            self._circles.border_color = "#009e73"

    def toggle_bead(self, layer: Any, world: Array) -> None:
        if self.found is None or not self.showing:
            return
        at, circled = pixel_at(layer, world), self._circles.data[:, ::-1]
        distances = length(circled - at)
        removing = bool(np.any(distances < self.found.diameter_px))
        at = circled[np.argmin(distances)] if removing else at
        mine, opposite = ("remove_bead", "add_bead") if removing else ("add_bead", "remove_bead")
        reach_px = 1.3 * self.found.detector.limits.reach_px
        self.edits[opposite] = tuple(point for point in self.edits[opposite] if length(at - point) > reach_px)
        self.edits[mine] = (*self.edits[mine], tuple(np.round(at, 1).tolist()))

    def show_field(self, layer: Any, field: str | None) -> None:
        layers = self._viewer.layers
        if self._field_layer in layers:
            layers.remove(self._field_layer)
        if field and self.found and layer is not None:
            movie = OneField(movie_of(self._viewer, layer), self.found.layout, field)
            options = {
                "multiscale": False,
                "rgb": False,
                "contrast_limits": layer.contrast_limits,
                **placed_like(layer),
            }
            self._field_layer = self._viewer.add_image(movie, name=f"{field} field", metadata={HELPER: True}, **options)
            layers.move(len(layers) - 1, layers.index(layer) + 1)

    def hide_circles(self) -> None:
        """Unlike removing them, this is safe while napari is changing its list of layers."""
        if self.showing:
            self._circles.visible = False

    def remove_circles(self) -> None:
        self.runner.cancel()
        if self.showing:
            self._viewer.layers.remove(self._circles)

    def forget_movie(self) -> None:
        if self.found is not None:
            self.found, self.edits = None, dict.fromkeys(EDITS, ())
        self.remove_circles()


def _description(found: Survey, xy_px: Array) -> str:
    facts = found.found
    fields = "Progressive" if facts["fields"] == "progressive" else f"Interlaced, {facts['fields']}"
    beads = f"{len(xy_px)} {facts['contrast'].replace('dic', 'DIC')} bead(s), {facts['bead_diameter']:.0f} px wide"
    return " ".join([f"Found {beads}. {fields}.", *found.warnings])
