"""One round of learning the background from clips: the mean of what the fitted beads leave."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ...arrays import Array, nan_median
from ...threads import in_threads
from ..imaging.background import TILE_PX, Background, add_residual, hide, tile_power
from ..imaging.windows import Window, corrected
from ..locate.crowd import ranges_px
from ..locate.detect import Detector
from ..locate.refine import erase, found, take_up
from ..locate.rings import remove_rings
from ..locate.states import positions
from ..locate.watch import DISTURBED, TOO_DARK, hide_touched
from .clips import Clip

SHADINGS = (0.02, 2.5)
_FAINT_DIRT = 0.02  # Of the light. Fainter dirt cannot show how it dims a bead.
_LEAST_SHOWN = 0.15  # Of a wrong shading. The fits and the level make up for the rest.
_FIRST_LOOK = 7  # Frames.
_MOST_ITERATIONS, _FITS_IN_ALL_ITERATIONS = 24, 200_000


@dataclass(frozen=True)
class _Sample:
    clip: Clip
    blind: Array
    trust: Array
    frame: Array
    fits: Array


class _Sums:
    """Over some samples. A visit is x, y, kind, trust and first row of a fit whose residual was counted."""

    def __init__(
        self, detector: Detector, background: Background, usual: Array, samples: list[_Sample], first_round: bool
    ) -> None:
        self._detector, self._background, self._usual, self._first_round = detector, background, usual, first_round
        self.total, self._scratch = np.zeros_like(background.level), np.empty_like(background.level)
        self.counts, self.visits = np.zeros(usual.shape, np.float32), [np.zeros((0, 5))]
        self.dimming = [np.zeros((0, 3))]
        self.powers = np.full((len(samples), *usual.shape), np.nan, np.float32)
        for sample, powers in zip(samples, self.powers, strict=True):
            for first_row, power in enumerate(powers):
                self._add(sample, first_row, power)

    def _add(self, sample: _Sample, first_row: int, power: Array) -> None:
        background, clip, fits = self._background, sample.clip, sample.fits[first_row]
        if (field := background.field(sample.frame, first_row)).light < TOO_DARK:
            return
        residual, kinds = corrected(field, self._scratch), clip.starts["kind"]
        on_beads = _pixels_of_beads(fits[clip.movers], first_row, self._detector, residual.shape)
        seen = residual[on_beads]
        erase(Window.of(residual, first_row), self._detector.kinds, kinds, fits)
        if self._first_round:  # It is all that a clean slide gets.
            remove_rings(residual, first_row, self._detector.images, kinds, fits)
        tile_power(residual, field.row_step, power)
        disturbed = sample.blind | (power > 1.5 * DISTURBED * self._usual[first_row])
        shares, counted = _undisturbed(disturbed, self._detector, clip, fits)
        add_residual(field, residual, shares, self.total)
        self.counts[first_row] += shares
        self.visits.append(np.column_stack([fits["xy"], kinds, sample.trust, np.full(len(fits), first_row)])[counted])
        # With too little shading, a bead looks too faint where the level is low.
        weights, bead = background.weight[first_row :: field.row_step][on_beads], seen - residual[on_beads]
        effect = bead * np.where(weights > 0, 1 - weights, 0) / background.shading
        products = effect * residual[on_beads], effect**2, bead**2
        self.dimming.append(np.sum(products, axis=2).T)


def _undisturbed(disturbed: Array, detector: Detector, clip: Clip, fits: Array) -> tuple[Array, Array]:
    """1 for the tiles that count, and the beads on them."""
    shares, counted = (~disturbed).astype(np.float32), found(fits)
    hide(shares, positions(clip.starts[~counted]), ranges_px(detector, clip.starts[~counted]))
    counted[counted] = ~hide_touched(shares, fits["xy"][counted], detector.radii_px[clip.starts[counted]["kind"]])
    return shares, counted


def _pixels_of_beads(fits: Array, first_row: int, detector: Detector, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """(beads, points) rows and columns of a field, on a grid over some of the beads."""
    image = detector.images[0]
    xy = fits["xy"][found(fits)][:20]
    offsets = np.linspace(-0.6, 0.6, 9) * image.radius
    rows = np.clip((xy[:, 1, None] + offsets - first_row) / image.row_step + 0.5, 0, shape[0] - 1).astype(int)
    columns = np.clip(xy[:, 0, None] + offsets + 0.5, 0, shape[1] - 1).astype(int)
    return rows.repeat(len(offsets), axis=1), np.tile(columns, len(offsets))


class Averager:
    """A field counts, tile by tile, where it is not far worse than the others were in the round before."""

    def __init__(self, background: Background) -> None:
        self._background, self._first_shading = background, background.shading
        self._usual: Array = np.full((background.row_step, *background.tiles), np.inf, np.float32)
        self._shown = _LEAST_SHOWN
        self._last: tuple[float, float] | None = None

    def improve(
        self, detector: Detector, clips: list[Clip], fits: list[Array], trust: list[Array], *, level_is_close: bool
    ) -> None:
        """Change the background. ``trust`` says for each bead, from 0 to 1, how far its fit may be hiding dirt.

        The shading can be judged only once the level is close.
        """
        background, samples = self._background, []
        for clip, own, trusted in zip(clips, fits, trust, strict=True):
            blind = clip.blind_tiles(detector, background)
            samples += [_Sample(clip, blind, trusted, *pair) for pair in zip(clip.frames, own, strict=True)]
        if first_round := bool(np.isinf(self._usual).all()):
            # A bead that a clip's starts lack would leave its ghost, so the better half of a few frames set the bar.
            few = _Sums(detector, background, self._usual, samples[:: len(samples) // _FIRST_LOOK + 1], False)
            self._take_as_usual(np.sort(few.powers, axis=0)[: len(few.powers) // 2 + 1])
        shares = [samples[::2], samples[1::2]]  # Always two, so that the sums are the same on any machine.
        parts = list(in_threads(lambda share: _Sums(detector, background, self._usual, share, first_round), shares))
        self._take_as_usual(np.concatenate([part.powers for part in parts]))
        counts = self._by_pixel(np.maximum(sum(part.counts for part in parts), 1))
        step = sum(part.total for part in parts) / counts
        visits = np.concatenate([visit for part in parts for visit in part.visits])
        for first_row in range(background.row_step):
            rows, own = np.s_[first_row :: background.row_step], (visits[:, 3] > 0.7) & (visits[:, 4] == first_row)
            if own.any():
                weight = np.where(background.weight[rows] > 0, background.weight[rows], 1)
                step[rows] = (
                    _with_hidden_part(step[rows] * weight, first_row, counts[rows], detector, visits[own]) / weight
                )
        background.level += step
        if level_is_close:
            self._improve_shading(np.concatenate([dimming for part in parts for dimming in part.dimming]))
        background.reweigh()

    def _take_as_usual(self, powers: Array) -> None:
        self._usual = nan_median(powers, 0) + 0.1 * self._background.noise**2

    def _improve_shading(self, dimming: Array) -> None:
        """A row for each fit: how far its residual follows the shading's effect, that effect's power, and its own."""
        if not len(dimming):
            return
        # A speck that was taken for a bead would outweigh all others, so no fit counts for more than most do.
        limits = np.percentile(np.abs(dimming[:, :2]), 80, axis=0) + 1e-30
        weights = 1 / np.maximum((np.abs(dimming[:, :2]) / limits).max(axis=1), 1)
        explained, expected, whole = weights @ dimming
        shading, doubt = self._background.shading, _FAINT_DIRT**2 * whole + 1e-30
        seen = explained / (expected + doubt)
        # Fine dirt hides less of a wrong shading than mottle does, as the effect of the last step shows.
        if self._last is not None and abs(shading - self._last[0]) > 0.02:
            self._shown = float(np.clip((self._last[1] - seen) / (shading - self._last[0]), self._shown, 1))
        self._last = shading, seen
        change = seen / self._shown + doubt * (self._first_shading - shading) / (expected + doubt)
        self._background.shading = float(np.clip(shading + np.clip(change, -0.5, 0.5), *SHADINGS))

    def _by_pixel(self, tiles: Array) -> Array:
        image, row_step = np.empty_like(self._background.level), self._background.row_step
        for first_row, own in enumerate(tiles):
            rows = image[first_row::row_step]
            by_row = own.repeat(TILE_PX, axis=1)[:, : rows.shape[1]]
            rows[:] = by_row.repeat(TILE_PX // row_step, axis=0)[: len(rows)]
        return image


def _with_hidden_part(residual: Array, first_row: int, counts: Array, detector: Detector, visits: Array) -> Array:
    """Newton's step for one field. The fits have taken up much of the dirt under each bead, the more so the less the
    bead moves. If P is that share, the whole is the solution of (1 - P) whole = residual.
    """
    visits = visits[np.lexsort((visits[:, 0] // 64, visits[:, 1] // 64))]  # Neighbours share the processor's cache.
    image, taken = np.zeros_like(residual), np.zeros(residual.size, np.float32)
    counts, row_step = counts.ravel(), detector.images[0].row_step

    def left_by_the_fits(values: Array) -> Array:
        image.ravel()[pixels], taken[pixels] = values, 0
        take_up(Window.of(image, first_row), detector.kinds, visits, taken)
        return values - taken[pixels] / counts[pixels]

    # Only the pixels under beads are unknown.
    take_up(Window.of(residual, first_row), detector.kinds, visits, taken)
    if not len(pixels := np.flatnonzero(taken)):
        return residual
    operator = LinearOperator((len(pixels), len(pixels)), left_by_the_fits, dtype=np.float32)
    iterations = int(np.clip(_FITS_IN_ALL_ITERATIONS // (row_step * len(visits)), 6, _MOST_ITERATIONS))
    residual.ravel()[pixels] = gmres(operator, residual.ravel()[pixels], rtol=0.002, restart=iterations, maxiter=1)[0]
    return residual
