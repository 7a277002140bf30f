"""Render a scene as a movie, one frame at a time and the same every time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from ..arrays import Array
from ..compiling import kernel
from ..io.movies.movie import Movie
from ..progress import Progress, silent
from .dirt import Camera, Dirt
from .scene import Scene

_IN_FOCUS_NM = 150.0
_DEPTH_NM = 900.0
_NOISE_POOL = 1 << 21


@dataclass(frozen=True)
class Optics:
    """``depth`` is the bead's contrast as a share of the light; ``noise`` the SD per pixel in grey levels.

    ``phase`` is how much defocus changes a bead's shape besides widening it. ``ringed`` beads have two or three rings,
    which widen with their height.
    """

    contrast: str = "dic"
    shear_degrees: float = 315.0
    width_nm: float = 180.0
    depth: float = 0.45
    light: float = 120.0
    unevenness: float = 0.15
    noise: float = 3.0
    phase: float = 1.0
    ringed: bool = False

    def draw(
        self,
        image: Array,
        first_row: int,
        row_step: int,
        xyz_nm: Array,
        pixel_size_nm: tuple[float, float],
        looks: Array | None = None,
    ) -> None:
        """Add the relative contrast of (n, 3) beads to one field of ``image``. ``looks`` are as in a Scene."""
        angle = math.radians(self.shear_degrees)
        relief, blob = {"dic": (self.depth, 0.0), "bright": (0.0, self.depth), "dark": (0.0, -self.depth)}[
            self.contrast
        ]
        shear = (relief * math.cos(angle), relief * math.sin(angle))
        _draw(
            image,
            first_row,
            row_step,
            np.ascontiguousarray(xyz_nm),
            np.ones((len(xyz_nm), 2)) if looks is None else looks,
            pixel_size_nm,
            self.width_nm,
            shear,
            blob,
            self.depth * self.phase,
            self.ringed,
        )


@kernel
def _draw(
    image: Array,
    first_row: int,
    row_step: int,
    xyz_nm: Array,
    looks: Array,
    pixel_nm: tuple[float, float],
    width_nm: float,
    shear: tuple[float, float],
    blob: float,
    depth: float,
    ringed: bool,
) -> None:
    """A Gaussian phase object. Defocus widens it and adds its Laplacian, which unbalances the two DIC lobes."""
    for bead in range(len(xyz_nm)):
        x, y, defocus = xyz_nm[bead, 0], xyz_nm[bead, 1], (xyz_nm[bead, 2] - _IN_FOCUS_NM) / _DEPTH_NM
        if not np.isfinite(x):
            continue
        spread = math.sqrt(1 + 0.5 * defocus**2)
        width = width_nm * spread * looks[bead, 0] * (math.exp(0.25 * defocus) if ringed else 1.0)
        reach = width * (11 if ringed else 5)
        top, left = max(int((y - reach) / pixel_nm[1]), 0), max(int((x - reach) / pixel_nm[0]), 0)
        for row in range(
            top + (first_row - top) % row_step, min(int((y + reach) / pixel_nm[1]) + 1, image.shape[0]), row_step
        ):
            for column in range(left, min(int((x + reach) / pixel_nm[0]) + 1, image.shape[1])):
                u, v = (column * pixel_nm[0] - x) / width, (row * pixel_nm[1] - y) / width
                half = (u * u + v * v) / 2
                shape = 1.65 * (shear[0] * u + shear[1] * v) + blob + depth * defocus * (1 - half)
                envelope = math.exp(-half)
                if ringed:
                    radius = math.sqrt(2 * half)
                    envelope = math.cos(1.3 * radius) * math.exp(-half / 12) / (1 + half / 3)
                    shape = 1.65 * (shear[0] * u + shear[1] * v) / math.sqrt(1 + half) + blob
                image[row, column] += looks[bead, 1] * shape * envelope / spread**2


class SimulatedMovie(Movie):
    def __init__(self, scene: Scene, optics: Optics | None = None, seed: int = 0, dirt: Dirt | None = None) -> None:
        super().__init__(None, (scene.n_frames, *scene.shape), np.uint8)
        self.scene, self.optics, self._seed = scene, optics or Optics(), seed
        self.pixel_size_nm, self.interval_s = scene.pixel_size_nm, scene.dt_s
        y, x = np.ogrid[-1 : 1 : scene.shape[0] * 1j, -1 : 1 : scene.shape[1] * 1j]
        self.light = (self.optics.light * (1 + self.optics.unevenness * (0.6 * x + 0.4 * y - 0.3 * x * x))).astype(
            np.float32
        )
        homes_px = np.nan_to_num(scene.xyz_nm[:, scene.n_frames // 2, :2]) / scene.pixel_size_nm
        self.camera = Camera(dirt, scene.shape, homes_px, seed) if dirt else None
        # Each frame takes a random stretch of one long noise series: far faster than drawing it anew.
        pool = np.random.default_rng(seed).standard_normal(_NOISE_POOL + self.light.size, np.float32)
        self._noise = pool * np.float32(self.optics.noise) + np.float32(0.5)

    @property
    def name(self) -> str:
        return "a simulated movie"

    def _frame(self, index: int) -> Array:
        scene, n_fields = self.scene, len(self.scene.fields)
        image = np.ones(scene.shape, np.float32)
        for turn, name in enumerate(scene.fields):
            self.optics.draw(
                image,
                int(name == "odd"),
                n_fields,
                scene.xyz_nm[:, index * n_fields + turn],
                scene.pixel_size_nm,
                scene.looks,
            )
        start = np.random.default_rng([self._seed, index]).integers(_NOISE_POOL)
        image *= self.light
        if self.camera:
            image *= self.camera.transmission(index * scene.dt_s) * self.camera.lamp(index)
        image += self._noise[start : start + image.size].reshape(image.shape)
        if self.camera:
            self.camera.spoil_pixels(image)
        return np.clip(image, 0, 255, out=image).astype(np.uint8)


def write_tiff(movie: Movie, path: Path, *, compress: bool = False, progress: Progress = silent) -> None:
    """An OME-TIFF that states its pixel size and frame interval."""
    assert movie.pixel_size_nm is not None
    (x_nm, y_nm), n = movie.pixel_size_nm, len(movie)
    metadata = {
        "axes": "TYX",
        "PhysicalSizeX": x_nm / 1e3,
        "PhysicalSizeY": y_nm / 1e3,
        "TimeIncrement": movie.interval_s,
    }

    def frames() -> Iterator[Array]:
        for index in range(n):
            progress("Rendering", index, n)
            yield movie[index]

    with tifffile.TiffWriter(path, bigtiff=movie.size > 2**31, ome=True) as file:
        file.write(
            frames(),
            shape=movie.shape,
            dtype=movie.dtype,
            photometric="minisblack",
            metadata=metadata,
            compression="zlib" if compress else None,
        )
