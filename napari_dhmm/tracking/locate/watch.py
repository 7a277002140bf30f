"""Keep the background up to date while the beads are tracked."""

import numpy as np

from ...arrays import Array
from ..imaging.background import TILE_PX, Background, add_residual, hide, tile_power
from ..imaging.motion import sums_around
from ..imaging.windows import Field, Window, corrected
from .detect import Detector
from .refine import erase, found
from .rings import remove_rings
from .tables import Kinds

MEMORY_SAMPLES = 32  # The level's own noise then adds 1/64 to the variance of a pixel.
DISTURBED = 1.6  # Times a tile's usual residual power.
_PATIENCE_SAMPLES = 64
TOO_DARK = 0.2


def hide_touched(shares: Array, xy: Array, radii_px: Array) -> Array:
    """Hides all tiles of beads that touch a hidden one, and says which. Only its whole residual is free of a bead."""
    if shares.all():
        return np.zeros(len(xy), bool)
    touched = sums_around(shares == 0, xy, radii_px + TILE_PX / 2, TILE_PX) > 0
    hide(shares, xy[touched], radii_px[touched])
    return touched


class Watcher:
    """The level follows what is left of sampled frames once their beads are erased.

    A tile with much more residual than usual has something passing through it, or a new bead that the next key field
    will find. It is learned only if that stays.
    """

    def __init__(self, background: Background) -> None:
        self.background = background
        self._usual = np.full((background.row_step, *background.tiles), np.inf, np.float32)
        self._waited = np.zeros(self._usual.shape, np.int16)
        self._scratch = [
            np.empty_like(background.level[row :: background.row_step]) for row in range(background.row_step)
        ]

    def snapshot(self) -> dict[str, Array]:
        own = {name: getattr(self.background, name) for name in ("level", "weight", "light_pixels")}
        return {**own, "usual": self._usual, "waited": self._waited}

    def restore(self, snapshot: dict[str, Array]) -> None:
        for name in ("level", "weight", "light_pixels"):
            setattr(self.background, name, snapshot[name])
        self._usual, self._waited = snapshot["usual"], snapshot["waited"]

    def see(self, field: Field, detector: Detector, kind_of: Array, fits: Array, unseen: tuple[Array, Array]) -> None:
        """``unseen`` are the places and radii of beads that were missed or are passing by."""
        if field.light < TOO_DARK:
            return
        first_row = field.first_row
        residual = corrected(field, self._scratch[first_row])
        erase(Window.of(residual, first_row), detector.kinds, kind_of, fits)
        remove_rings(residual, first_row, detector.images, kind_of, fits)
        usual, waited = self._usual[first_row], self._waited[first_row]
        tile_power(residual, field.row_step, power := np.empty_like(usual))
        power += np.float32(0.1 * self.background.noise**2)  # A codec can leave a tile without any noise.
        if np.isinf(usual[0, 0]):  # A bead that has no track yet must not pass for usual.
            usual[:] = np.minimum(power, 2 * np.median(power))
        waited[:] = np.where(power > DISTURBED * usual, waited + 1, 0)
        settled = waited > _PATIENCE_SAMPLES
        usual[settled], waited[settled] = power[settled], 0
        shares = (waited == 0) / np.float32(MEMORY_SAMPLES)
        hide(shares, *unseen)
        hide_touched(shares, fits["xy"][found(fits)], detector.radii_px[kind_of[found(fits)]])
        usual += 4 * shares * (power - usual)
        add_residual(field, residual, shares, field.level)

    def refresh(self, frame: Array) -> None:
        """Take the lamp's present brightness as normal, and weigh the pixels anew."""
        background = self.background
        for first_row, light in enumerate(background.lights(frame[None])[0]):
            if light > TOO_DARK / 10:
                background.level[first_row :: background.row_step] *= np.float32(light)
        background.reweigh()

    def adopt(self, kinds: Kinds, kind_of: Array, fits: Array) -> None:
        """Make these things, which were taken for beads, part of the background."""
        background = self.background
        for first_row in range(background.row_step):
            level, weight = (image[first_row :: background.row_step] for image in (background.level, background.weight))
            erase(Window.of(negative := np.zeros(level.shape, np.float32), first_row), kinds, kind_of, fits)
            level -= negative / np.where(weight > 0, weight, 1)
