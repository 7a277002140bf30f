"""Keep the background up to date while the beads are tracked."""

import numpy as np

from ...arrays import Array
from ..imaging.background import TILE_PX, Background, add_residual, correct_tiles, hide, runs_of_tiles, tile_power
from ..imaging.motion import sums_around
from ..imaging.windows import Field, Window, corrected
from .detect import Detector
from .refine import erase, found
from .rings import remove_rings
from .tables import Kinds

MEMORY_SAMPLES = 32  # The level's own noise then adds 1/64 to the variance of a pixel.
DISTURBED = 1.6  # Times a tile's usual residual power.
_PATIENCE_SAMPLES = 64
_EVERYWHERE_EVERY = 4  # Samples. Away from the beads, the background is needed only to find new ones.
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
            np.zeros_like(background.level[row :: background.row_step]) for row in range(background.row_step)
        ]

    def snapshot(self) -> dict[str, Array]:
        own = {name: getattr(self.background, name) for name in ("level", "weight", "light_pixels")}
        return {**own, "usual": self._usual, "waited": self._waited}

    def restore(self, snapshot: dict[str, Array]) -> None:
        for name in ("level", "weight", "light_pixels"):
            setattr(self.background, name, snapshot[name])
        self._usual, self._waited = snapshot["usual"], snapshot["waited"]

    def samples_by_tile(self, sample: int, places: Array, radii_px: Array) -> Array:
        """Say for how many samples this one stands in each tile, given the places and the radii of the beads.

        That is 1 around them. Elsewhere it is 0 until the whole field is due, unless they cover much of that.
        """
        if np.sum((2 * radii_px + TILE_PX) ** 2) > self.background.level.size:
            return np.ones(self.background.tiles, np.int16)
        is_far = np.ones(self.background.tiles, bool)
        hide(is_far, places, radii_px)
        far_from_beads = _EVERYWHERE_EVERY if sample % _EVERYWHERE_EVERY == 0 else 0
        return np.where(is_far, far_from_beads, 1).astype(np.int16)

    def see(
        self,
        field: Field,
        n_samples: Array,
        detector: Detector,
        kind_of: Array,
        fits: Array,
        unseen: tuple[Array, Array],
    ) -> None:
        """For each tile, this field stands for ``n_samples``. Where that is 0, no pixel is read.

        ``unseen`` are the places and radii of beads that were missed or are passing by.
        """
        if field.light < TOO_DARK:
            return
        first_row, is_seen = field.first_row, n_samples > 0
        residual, runs = self._scratch[first_row], runs_of_tiles(is_seen)
        if is_seen.all():
            corrected(field, residual)
        else:
            correct_tiles(field, runs, residual)
        erase(Window.of(residual, first_row), detector.kinds, kind_of, fits)
        remove_rings(residual, first_row, detector.images, kind_of, fits)
        usual, waited = self._usual[first_row], self._waited[first_row]
        tile_power(residual, field.row_step, power := np.zeros_like(usual), runs)
        power += np.float32(0.1 * self.background.noise**2)  # A codec can leave a tile without any noise.
        if (is_new := is_seen & np.isinf(usual)).any():  # A bead that has no track yet must not pass for usual.
            usual[is_new] = np.minimum(power[is_new], 2 * np.median(power[is_seen]))
        waited += n_samples
        waited[is_seen & (power <= DISTURBED * usual)] = 0
        settled = waited > _PATIENCE_SAMPLES
        usual[settled], waited[settled] = power[settled], 0
        is_calm = waited == 0
        hide(is_calm, *unseen)
        hide_touched(is_calm, fits["xy"][found(fits)], detector.radii_px[kind_of[found(fits)]])
        is_learned = is_calm & is_seen
        usual[is_learned] += 4 / MEMORY_SAMPLES * (power[is_learned] - usual[is_learned])
        add_residual(field, residual, is_learned * n_samples / np.float32(MEMORY_SAMPLES), field.level)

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
