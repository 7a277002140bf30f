"""Marks on the playing movie: small Points layers refilled for each frame, since whole-movie layers are too slow."""

from typing import Any

import numpy as np
from napari.layers import Image
from scipy.spatial import KDTree

from ...arrays import Array, length
from ...raw_tracks import BeadId
from ...report.marks import COLOURS, SIZES, SYMBOLS, FrameMarks, MarkSource, legend, trails
from .layers import HELPER, contrast_limits, current_frame, set_shown

RINGS, LABELS, LEGEND, GUIDES = "bead states", "bead ids", "legend", "anchors and trails"
BACKGROUND = "learned background"
_LABEL_SCREEN_PX = 40
_LABEL_SLACK = 0.15  # Of a ring: text is costly to move, so it waits until the bead has drifted this far.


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
        with layer._block_refresh():  # Otherwise each of the four redraws the layer and its thumbnail.
            layer.symbol, layer.size, layer.border_color = SYMBOLS[kinds], SIZES[kinds] * size_px, COLOURS[kinds]
            layer.border_width = widths


class Overlay:
    def __init__(self, viewer: Any, image: Any, marks: MarkSource) -> None:
        self.viewer, self.image, self.marks = viewer, image, marks
        self.field: str | None = None
        self.selected: BeadId | None = None
        self.show_anchors = self.show_trails = False
        self.now: FrameMarks = marks.at(0)
        self.background: Any = None
        self._styled: tuple[Any, ...] = ()
        self._labelled: list[BeadId] = []
        self._legend: tuple[Any, ...] = ()
        self._spaced: tuple[list[BeadId], Array] | None = None  # From each to its nearest neighbour.
        self.layers = {name: add_marks(viewer, image, name) for name in (LEGEND, LABELS, RINGS)}
        self.draw_legend()
        overlays = viewer.canvas.overlays
        overlays.scale_bar.position, overlays.text.position = "top_right", "top_left"
        image.events.visible.connect(self._follow_image)
        viewer.scene.camera.events.zoom.connect(self._label)
        self._follow_image()
        self.update()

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
        overlays = self.viewer.canvas.overlays
        for part in (overlays.scale_bar, overlays.text, *self.layers.values()):
            set_shown(part, visible)

    def draw_legend(self) -> None:
        """In a row under the image."""
        entries, layer = legend(self.marks.n_states), self.layers[LEGEND]
        rows, columns = self.image.level_shapes[0][self.image.ndim - 2 : self.image.ndim]
        if self._legend == (entries, rows, columns):
            return
        self._legend = entries, rows, columns
        span = max(columns, 0.9 * rows)
        x = (columns - span) / 2 + (np.arange(len(entries)) + 0.5) * span / len(entries)
        # Two unseen points above and below make napari leave room for the text when it fits the view.
        layer.data = np.column_stack(
            [np.r_[[rows + 0.04 * span] * len(x), rows + 0.11 * span, -0.06 * span], np.r_[x, x[:2]]]
        )
        _style(layer, np.array([*entries, 0, 0]), 0.04 * span, 0.15)
        layer.border_color = [*COLOURS[list(entries)], "transparent", "transparent"]
        layer.text = {
            "string": [*entries.values(), "", ""],
            "size": 9,
            "color": "#909090",
            "translation": (0.05 * span, 0),
        }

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
        self.viewer.canvas.overlays.text.text = f"{now.time_s:.2f} s"

    def _named(self) -> Array:
        """The beads whose label has room on the screen, and the selected one."""
        now, anchors = self.now, self.now.anchors_px
        if len(anchors) < 2:
            return np.ones(len(anchors), bool)
        if self._spaced is None or self._spaced[0] != now.beads:
            self._spaced = now.beads, KDTree(np.nan_to_num(anchors)).query(np.nan_to_num(anchors), 2)[0][:, 1]
        screen_px = self.viewer.scene.camera.zoom * self.image.scale[-1]
        roomy = (self._spaced[1] - 0.55 * self.marks.ring_px) * screen_px > _LABEL_SCREEN_PX
        return roomy | np.array([bead == self.selected for bead in now.beads])

    def _label(self, *_: Any) -> None:
        now, named = self.now, self._named()
        beads = [bead for bead, shown in zip(now.beads, named, strict=True) if shown]
        layer, places = self.layers[LABELS], now.anchors_px[named] + np.array([0.4, -0.4]) * self.marks.ring_px
        if beads == self._labelled and not np.any(
            length(places - layer.data[:, ::-1]) > _LABEL_SLACK * self.marks.ring_px
        ):
            return
        _move(layer, places)
        if beads != self._labelled and beads:
            layer.size, layer.border_color = 0, "transparent"
            look = {"size": 10, "color": "white", "anchor": "upper_right"}  # Away from the ring, at any zoom.
            layer.text = {"string": {"array": [str(bead) for bead in beads]}, **look}
        self._labelled = beads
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
