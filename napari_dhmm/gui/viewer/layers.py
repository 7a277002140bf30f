"""Between napari layers and the movies and tables of the analysis."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Image

from ...analysis import Analysis
from ...arrays import Array
from ...errors import DhmmError
from ...io.movies.movie import ArrayMovie, Movie
from ...tracking.imaging.fields import FieldLayout

HELPER = "dhmm_helper"  # In the metadata of layers that only assist, and are never offered as movies.


def is_time_series(layer: Any) -> bool:
    return isinstance(layer, Image) and layer.ndim >= 3 and HELPER not in layer.metadata


def set_shown(part: Any, visible: bool) -> None:
    """Of a layer or a canvas overlay. napari redraws a layer and rebuilds its scene even if the value stays."""
    if part.visible != visible:
        part.visible = visible


def time_axis(layer: Any) -> int:
    """The axis labelled as time, else the longest outside the frame."""
    labelled = [at for at, label in enumerate(layer.axis_labels[:-2]) if str(label).lower() in ("t", "time", "frame")]
    return labelled[0] if labelled else int(np.argmax(layer.level_shapes[0][: layer.ndim - 2]))


def _position(viewer: Any, layer: Any) -> list[int]:
    point = (np.array(viewer.dims.point[-layer.ndim :]) - layer.translate) / layer.scale
    return np.clip(np.rint(point), 0, np.array(layer.level_shapes[0][: layer.ndim]) - 1).astype(int).tolist()


def current_frame(viewer: Any, layer: Any) -> int:
    return _position(viewer, layer)[time_axis(layer)]


def go_to_frame(viewer: Any, layer: Any, frame: int) -> None:
    axis = time_axis(layer)
    viewer.dims.set_point(viewer.dims.ndim - layer.ndim + axis, frame * layer.scale[axis] + layer.translate[axis])


class _OneSeries:
    """One position, channel or plane of a larger array, without loading it."""

    def __init__(self, data: Any, position: list[int], axis: int) -> None:
        self._data, self._before, self._after = data, position[:axis], position[axis + 1 : -2]
        self.shape, self.dtype = (data.shape[axis], *data.shape[len(position) - 2 :]), data.dtype

    def __getitem__(self, frames: Any) -> Any:
        return self._data[(*self._before, frames, *self._after)]


def movie_of(viewer: Any, layer: Any) -> Movie:
    """The layer's time series, at the place of any other sliders."""
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, Movie):
        return data
    movie = ArrayMovie(data if layer.ndim == 3 else _OneSeries(data, _position(viewer, layer), time_axis(layer)))
    if layer.ndim == 3 and layer.source.path:
        movie.path = Path(layer.source.path)
    return movie


def is_same_movie(layer: Any, movie: Movie) -> bool:
    """One file can hold several positions of one shape, so a frame is compared too."""
    if not isinstance(layer, Image) or layer.multiscale or tuple(layer.data.shape) != tuple(movie.shape):
        return False
    path = layer.data.path if isinstance(layer.data, Movie) else layer.source.path
    paths = [file and Path(file).resolve() for file in (path, movie.path)]
    alike = paths[0] == paths[1] and (paths[0] is not None or type(layer.data) is type(movie))
    return alike and np.array_equal(layer.data[0], movie[0])


def shown_pixel_size(viewer: Any) -> tuple[float, float] | None:
    """Once any layer is in nm, all must be, or napari warns and drops the scale bar's unit."""
    scaled = (layer for layer in (viewer.layers if viewer else ()) if str(layer.units[-1]) == "nanometer")
    return next(((layer.scale[-1], layer.scale[-2]) for layer in scaled), None)


def contrast_limits(pixels: Array) -> tuple[float, float]:
    low, high = np.nanpercentile(pixels, [0.01, 99.99])
    return (low, high) if high > low else (np.nan_to_num(low), np.nan_to_num(low) + 1)


def image_options(viewer: Any, movie: Movie, name: str) -> dict[str, Any]:
    """Contrast limits from a few frames, so that napari does not read the whole movie to find them."""
    limits = contrast_limits(np.array([movie[index] for index in {0, len(movie) // 2}], float))
    options = {"name": name, "contrast_limits": limits, "multiscale": False, "rgb": False}
    if shown := shown_pixel_size(viewer):
        x_nm, y_nm = movie.pixel_size_nm or shown
        options |= {"scale": (1, y_nm, x_nm), "units": ("pixel", "nm", "nm")}
    return {**options, "axis_labels": ("frame", "y", "x")}


class Blank(Movie):
    """Stands in where there is no movie, to give the overlay a time slider and a backdrop."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(None, (max(shape[0], 2), min(shape[1], 4096), min(shape[2], 4096)), np.uint8)

    def _frame(self, index: int) -> Array:
        return np.full(self.shape[1:], 50, np.uint8)


class OneField(Movie):
    """One field of each frame, with its lines doubled."""

    def __init__(self, movie: Movie, layout: FieldLayout, field: str) -> None:
        super().__init__(None, movie.shape, movie.dtype)
        self._movie, self._axis = movie, int(layout.columns)
        size, first = movie.shape[1 + self._axis], int(field == "odd")
        self._lines = np.clip((np.arange(size) - first) // 2, 0, (size - 1 - first) // 2) * 2 + first

    def _frame(self, index: int) -> Array:
        return self._movie[index].take(self._lines, self._axis)


def set_pixel_size(layer: Any, pixel_size_nm: tuple[float, float]) -> None:
    """Show the layer in nm, so that non-square pixels look right and the scale bar holds for both axes."""
    layer.scale = (*layer.scale[:-2], pixel_size_nm[1], pixel_size_nm[0])
    layer.units = (*layer.units[:-2], "nm", "nm")


def keep_in_nm(layer: Any, pixel_size_nm: tuple[float, float]) -> None:
    """For another plugin's layer. napari-micromanager sets its preview's scale anew with each frame, in um or as 1."""

    def restore() -> None:
        x, y = layer.scale[-1], layer.scale[-2]
        if x == y == 1 != pixel_size_nm[0]:
            set_pixel_size(layer, pixel_size_nm)
        elif 0.1 < 1000 * x / pixel_size_nm[0] < 10:
            set_pixel_size(layer, (1000 * x, 1000 * y))

    set_pixel_size(layer, pixel_size_nm)
    layer.events.scale.connect(restore)


def placed_like(layer: Any) -> dict[str, Any]:
    """Options that put a (time, y, x) layer on top of this one."""
    axes = [time_axis(layer), -2, -1]
    return {"scale": layer.scale[axes], "translate": layer.translate[axes], "units": [layer.units[at] for at in axes]}


def in_pixels(layer: Any) -> bool:
    return str(layer.units[-1]) == "pixel"


def table_of(tracks_layer: Any) -> pd.DataFrame:
    if tracks_layer.data.shape[1] != 4:
        raise DhmmError(f"The Tracks layer '{tracks_layer.name}' is 3D. Give one with time, y and x only.")
    table = pd.DataFrame(tracks_layer.data, columns=["bead", "frame", "y", "x"])
    # Our own layer has two points per frame, half a frame apart.
    if (later := table.frame % 1 == 0.5).any() and len(fields := tracks_layer.metadata.get("dhmm_fields", ())) == 2:
        table = table.assign(frame=np.floor(table.frame), field=np.where(later, fields[1], fields[0]))
        table["time (s)"] = tracks_layer.data[:, 1] * tracks_layer.metadata["dhmm_dt_s"]
    return table


def tracks_layer_data(analysis: Analysis) -> tuple[Array, dict[str, Any]]:
    if analysis.settings.pixel_size is None:
        raise DhmmError(
            "These positions have no pixels to place a Tracks layer on. Give the pixel size, and fit again."
        )
    # A layer has no flags or errors, so a fit of it would take filled-in and outlying points as measured.
    measured = analysis.tracks.x_px.notna() & ~analysis.tracks.flag.isin(["interpolated", "outlier"])
    tracks, clock = analysis.tracks[measured], analysis.run["clock"]
    ids = tracks.bead if analysis.run["numeric_ids"] else pd.factorize(tracks.bead)[0]
    data = np.column_stack([ids, tracks.frame + tracks.field.cat.codes / 2, tracks.y_px, tracks.x_px])
    features = {"state": tracks.state.fillna(-1).to_numpy(float), "p_looped": tracks.p_looped.fillna(0).to_numpy()}
    metadata = {"dhmm_fields": clock["fields"], "dhmm_dt_s": clock["dt_s"]}
    # Hidden, because drawing all points of a long movie makes the slider crawl.
    return data, {"name": "bead tracks", "features": features, "metadata": metadata, "visible": False}
