"""What a real microscope adds to a movie, and stays on the camera while the slide drifts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from ..arrays import Array


@dataclass(frozen=True)
class Dirt:
    """Depths and gains are shares of the light.

    ``mottle`` is the SD of a pattern with the correlation length ``mottle_px``, which is replaced by another in the
    course of ``mottle_lasts_s``. ``field_stop`` is the radius of the lit disc, as a share of half the frame's diagonal.
    ``picture`` is a real background, of any brightness and at least the frame's size.
    """

    mottle: float = 0.0
    mottle_px: float = 3.0
    mottle_lasts_s: float = math.inf
    n_specks: int = 0
    speck_depth: float = 0.35
    n_bad_pixels: int = 0
    odd_field_gain: float = 0.0
    flicker: float = 0.0
    field_stop: float = math.inf
    picture: Array | None = None


class Camera:
    """One draw of the dirt. Half of the specks and bad pixels are put near ``places_px``, where they do most harm."""

    def __init__(self, dirt: Dirt, shape: tuple[int, int], places_px: Array, seed: int) -> None:
        self._dirt, self._seed, rng = dirt, seed, np.random.default_rng([seed, 7])
        y, x = np.ogrid[: shape[0], : shape[1]]

        def places(count: int, within_px: float) -> Array:
            xy = rng.uniform(0, shape[::-1], (count, 2))
            xy[::2] = rng.choice(places_px, len(xy[::2])) + rng.normal(0, within_px, xy[::2].shape)
            return np.clip(xy, 0, np.array(shape[::-1]) - 1)

        fixed = np.ones(shape)
        if dirt.picture is not None:
            fixed *= dirt.picture[: shape[0], : shape[1]] / np.median(dirt.picture[: shape[0], : shape[1]])
        for at_x, at_y in places(dirt.n_specks, 6):
            width, depth = rng.uniform(1, 5), dirt.speck_depth * rng.uniform(0.4, 1)
            fixed *= 1 - depth * np.exp(-((x - at_x) ** 2) / (2 * width**2)) * np.exp(
                -((y - at_y) ** 2) / (2 * width**2)
            )
        fixed[1::2] *= 1 + dirt.odd_field_gain
        if math.isfinite(dirt.field_stop):
            inside_px = dirt.field_stop * math.hypot(*shape) / 2 - np.hypot(x - shape[1] / 2, y - shape[0] / 2)
            fixed *= np.clip(0.5 + inside_px / 4, 0.03, 1)
        self._fixed = fixed.astype(np.float32)
        patterns = gaussian_filter(
            rng.standard_normal((2, *shape), np.float32), (0, *[dirt.mottle_px] * 2), mode="wrap"
        )
        self._mottles = self._fixed * patterns * np.float32(dirt.mottle / patterns.std())
        columns, rows = places(dirt.n_bad_pixels, 2).astype(int).T
        self._bad, self._stuck_at = (rows, columns), rng.choice([0, 255], dirt.n_bad_pixels)

    def transmission(self, time_s: float) -> Array:
        angle = math.pi / 2 * time_s / self._dirt.mottle_lasts_s
        return self._fixed + math.cos(angle) * self._mottles[0] + math.sin(angle) * self._mottles[1]

    def lamp(self, index: int) -> float:
        return 1 + self._dirt.flicker * float(np.random.default_rng([self._seed, 8, index]).standard_normal())

    def spoil_pixels(self, image: Array) -> None:
        image[self._bad] = self._stuck_at
