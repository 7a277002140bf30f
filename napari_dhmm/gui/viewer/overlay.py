"""Marks on the playing movie: small Points layers refilled for each frame, since whole-movie layers are too slow."""

from typing import Any

import numpy as np
from napari.layers import Image

from ...arrays import Array, length
from ...raw_tracks import BeadId
from ...report.marks import COLOURS, SIZES, SYMBOLS, FrameMarks, MarkSource, legend, trails
from ..widgets.napari_internals import without_redrawing
from .labels import place_labels, text_sizes
from .layers import HELPER, contrast_limits, current_frame, set_shown
from .legend import Legend

RINGS, LABELS, GUIDES = "bead states", "bead ids", "anchors and trails"
BACKGROUND = "learned background"
_WIDEST_MARK = 0.6  # From its centre, in diameters of a ring.
# Text is costly to move, so the ids keep this far from the marks, and wait until a bead has used that room up.
_SLACK, _LEAST_SLACK_SCREEN_PX = 0.1, 7
_HALO_SCREEN_PX = 26  # A selected ring that is smaller than this is hard to find, and gets a circle around it.


def _on_top_of(image: Any) -> dict[str, Any]:
    return {"scale": image.scale[-2:], "translate": image.translate[-2:], "units": image.units[-2:]}


def add_marks(viewer: Any, image: Any, name: str, **options: Any) -> Any:
    """An empty layer of outlines in the image's pixels. The user's choice of layer stays."""
    selected = list(viewer.layers.selection)
    layer = viewer.add_points(
        ndim=2,
        name=name,
        face_color="transparent",
        **_on_top_of(image),
        metadata={HELPER: True},
        canvas_size_limits=(1, 10_000),
        **options,
    )
    layer.editable = False
    viewer.layers.selection = selected
    return layer


def _move(layer: Any, xy_px: Array) -> bool:
    """Whether the number of points changed. Writing in place skips the thumbnail, the extent and the events."""
    if len(xy_px) != len(layer.data):
        layer.data = xy_px[:, ::-1].astype(float)
        return True
    layer.data[:] = xy_px[:, ::-1]
    return False


def _redraw(layer: Any) -> None:
    layer.refresh(thumbnail=False, highlight=False, extent=False)


def _style(layer: Any, kinds: Array, size_px: float, widths: Array | float) -> None:
    if len(kinds):
        with without_redrawing(layer), layer.events.blocker_all():
            layer.symbol, layer.size, layer.border_color = SYMBOLS[kinds], SIZES[kinds] * size_px, COLOURS[kinds]
            layer.border_width = widths


class Overlay:
    def __init__(self, viewer: Any, image: Any, marks: MarkSource, key: Legend) -> None:
        self.viewer, self.image, self.marks, self.legend = viewer, image, marks, key
        self.field: str | None = None
        self.selected: BeadId | None = None
        self.show_anchors = self.show_trails = False
        self.now: FrameMarks = marks.at(0)
        self.background: Any = None
        self._styled: tuple[Any, ...] = ()
        self._texts: list[str] = []
        self._labelled_for: tuple[Any, ...] = ()
        self._centres_px: Array = np.zeros((0, 2))  # Where the marks were taken to be when the ids were placed.
        self.layers = {name: add_marks(viewer, image, name) for name in (LABELS, RINGS)}
        self.draw_legend()
        viewer.canvas.overlays.scale_bar.position = "top_right"
        image.events.visible.connect(self._follow_image)
        viewer.scene.camera.events.zoom.connect(self._label)
        self._follow_image()
        self.update()
        self.layers[LABELS].events.visible.connect(self._label)

    def _follow_image(self, *_: Any) -> None:
        self.set_visible(self.image.visible)

    def set_background(self, pixels: Array | None) -> None:
        """As a hidden layer just above the movie, so that one click compares the two."""
        old, self.background = self.background, None
        if old in self.viewer.layers:
            if old.data is pixels:
                self.background = old
                return
            self.viewer.layers.remove(old)
        if pixels is not None:
            options = {"contrast_limits": contrast_limits(pixels), "visible": False, "metadata": {HELPER: True}}
            self.background = Image(pixels, name=BACKGROUND, rgb=False, **_on_top_of(self.image), **options)
            selected = list(self.viewer.layers.selection)
            self.viewer.layers.insert(self.viewer.layers.index(self.image) + 1, self.background)
            self.viewer.layers.selection = selected

    def set_visible(self, visible: bool) -> None:
        """Hide as soon as the image is removed: drawing points alone just then can crash Mesa's OpenGL."""
        if self.background is not None and not visible:
            set_shown(self.background, False)
        for part in (self.viewer.canvas.overlays.scale_bar, *self.layers.values()):
            set_shown(part, visible)
        self.legend.show_soon(visible)

    def draw_legend(self) -> None:
        self.legend.show_kinds(legend(self.marks))

    def update(self) -> None:
        frame = current_frame(self.viewer, self.image)
        self.now = now = self.marks.at(frame, self.field)
        rings = self.layers[RINGS]
        chosen = now.beads.index(self.selected) if self.selected in now.beads else -1
        if _move(rings, now.xy_px) or self._styled != (now.kinds.tobytes(), chosen):
            self._styled = now.kinds.tobytes(), chosen
            _style(rings, now.kinds, self.marks.ring_px, np.where(np.arange(len(now.kinds)) == chosen, 0.11, 0.055))
        _redraw(rings)
        self._label()
        self._guide(frame, now)
        self.legend.clock.setText(f"{now.time_s:.2f} s")

    def _label(self, *_: Any) -> None:
        now, layer = self.now, self.layers[LABELS]
        if not layer.visible:  # napari does not slice a hidden layer, and would look for texts that are gone.
            return
        to_screen = self.viewer.scene.camera.zoom * self.image.scale[-2:][::-1]
        ring = self.marks.ring_px * to_screen[0]
        slack = max(_SLACK * ring, _LEAST_SLACK_SCREEN_PX)
        purpose = now.beads, self.selected, ring
        if purpose == self._labelled_for and not np.any(length((now.xy_px - self._centres_px) * to_screen) > slack):
            return
        near_anchor = length((now.xy_px - now.anchors_px) * to_screen) < slack
        self._labelled_for, self._centres_px = purpose, np.where(near_anchor[:, None], now.anchors_px, now.xy_px)
        radii, texts = np.full(len(now.beads), _WIDEST_MARK * ring + slack), [str(bead) for bead in now.beads]
        chosen = now.beads.index(self.selected) if self.selected in now.beads else None
        halo = [] if chosen is None or ring > _HALO_SCREEN_PX else [chosen]
        radii[halo] = np.maximum(radii[halo], _HALO_SCREEN_PX / 2)
        places = np.zeros((0, 2))
        if texts:
            frame = self.image.level_shapes[0][self.image.ndim - 2 : self.image.ndim][::-1] * to_screen
            centres = np.nan_to_num(self._centres_px) * to_screen
            places = place_labels(centres, radii, text_sizes(texts), frame, chosen) / to_screen
        placed = np.flatnonzero(np.isfinite(places[:, 0]))
        texts = [texts[at] for at in placed] + [""] * len(halo)
        _move(layer, np.vstack([places[placed], self._centres_px[halo]]))
        with without_redrawing(layer):
            if texts and texts != self._texts:
                layer.text = {"string": {"array": texts}, "size": 9, "color": "white", "anchor": "center"}
                layer.border_color = ["transparent"] * len(placed) + ["white"] * len(halo)
            if texts:
                layer.size = np.r_[np.zeros(len(placed)), 2 * radii[halo] / to_screen[0]]
        self._texts = texts
        _redraw(layer)

    def _guide(self, frame: int, now: FrameMarks) -> None:
        if not (self.show_anchors or self.show_trails or GUIDES in self.layers):
            return
        if GUIDES not in self.layers:
            self.layers[GUIDES] = add_marks(self.viewer, self.image, GUIDES)
        layer, nothing = self.layers[GUIDES], np.zeros((0, 2))
        anchors = now.anchors_px if self.show_anchors else nothing
        points = np.vstack([anchors, trails(self.marks, frame, self.field) if self.show_trails else nothing])
        if _move(layer, points) and len(points):
            is_anchor = np.arange(len(points)) < len(anchors)
            layer.symbol, layer.size = (
                np.where(is_anchor, "cross", "disc"),
                np.where(is_anchor, 0.16, 0.04) * self.marks.ring_px,
            )
            layer.face_color = layer.border_color = np.where(is_anchor, "#d55e00", "#ffffff")
        _redraw(layer)

    def bead_at(self, xy_px: Array) -> BeadId | None:
        distances = length(self.now.xy_px - xy_px)
        return self.now.beads[int(np.argmin(distances))] if np.any(distances < 0.7 * self.marks.ring_px) else None

    def remove(self) -> None:
        self.image.events.visible.disconnect(self._follow_image)
        self.viewer.scene.camera.events.zoom.disconnect(self._label)
        self.set_visible(False)
        for layer in (*self.layers.values(), self.background):
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
