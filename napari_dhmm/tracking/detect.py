"""Find beads in a whole field: a matched filter turns any bead into a bright spot, and trackpy finds the spots."""

from dataclasses import dataclass, field

import numpy as np
import trackpy
from scipy import fft
from scipy.spatial import KDTree

from ..arrays import Array
from .bead_image import BeadImage
from .follow import MIN_QUALITY, MIN_SIGNAL, TIMES_MISSED, examine, neighbour_lists, new_states
from .refine import AMPLITUDE, BACKGROUND_TERMS, FIT_SIZE, QUALITY, SIGNAL, X, Y

_SPOT_PX = 5


@dataclass(frozen=True)
class Detector:
    """Works on turned frames. ``allowed`` is where beads may be; ``threshold`` is a share of the typical bead."""

    image: BeadImage
    noise: float
    threshold: float
    allowed: Array
    _spectra: dict[tuple[int, ...], Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    def _response(self, pixels: Array) -> tuple[Array, float]:
        """The match at each pixel in units of the noise, and that of the learned bead."""
        tables = self.image.tables
        middle = (tables.phases * tables.row_step // 2, tables.phases // 2)
        template = tables.orthonormal[(*middle, BACKGROUND_TERMS)]
        rows, columns = tables.half_rows, tables.half_columns
        padded = np.pad(pixels.astype(np.float32), ((rows, rows), (columns, columns)), mode="edge")
        shape = tuple(fft.next_fast_len(size, real=True) for size in padded.shape)
        if shape not in self._spectra:
            self._spectra[shape] = np.conj(
                fft.rfft2(template.reshape(2 * rows + 1, -1) / np.float32(self.noise), shape)
            )
        response = fft.irfft2(fft.rfft2(padded - padded.mean(), shape) * self._spectra[shape], shape)
        return response[: len(pixels), : pixels.shape[1]], float(template @ tables.shapes[(*middle, 0)]) / self.noise

    def spots(self, frame: Array, first_row: int, *, precise: bool = False) -> Array:
        """(n, 2) x and y, as trackpy locates them."""
        step, diameter = self.image.row_step, self.image.diameter_px
        response, learned = self._response(frame[first_row::step])
        stride = max(self.image.tables.detail_px // (2 if precise else 1), 1)
        strides = np.array([max(stride // step, 1), stride])
        response = (response * self.allowed[first_row::step])[:: strides[0], :: strides[1]]
        # The light may have dimmed since the bead was learned.
        typical = np.clip(response.max(), learned / 3, learned)
        above = np.maximum(response - max(0.8 * MIN_SIGNAL, 0.8 * self.threshold * typical), 0)
        if not above.any():
            return np.zeros((0, 2))
        spacing = strides * [step, 1]
        separation = np.maximum(0.5 * diameter / spacing, 2)
        margin = int(separation.max()) + _SPOT_PX  # trackpy ignores the rim of an image.
        located = trackpy.locate(
            np.pad((above * (60_000 / above.max())).astype(np.uint16), margin),
            _SPOT_PX,
            separation=tuple(separation),
            percentile=0,
            preprocess=False,
            characterize=False,
            max_iterations=10 if precise else 1,
            # Compiling trackpy's kernels takes seconds, which only a run over every field repays.
            engine="auto" if precise else "python",
        )
        return (located[["x", "y"]].dropna().to_numpy(float) - margin) * spacing[::-1] + [0, first_row]

    def fits(self, frame: Array, first_row: int, xy: Array) -> Array:
        """The bead image fitted at each place; NaN where it does not fit at all."""
        states = new_states(xy)
        neighbours = neighbour_lists(xy, 2.0 * self.image.radius)
        examine(frame, first_row, self.image.tables, self.noise, self.image.diameter_px / 2, states, *neighbours)
        return np.where(states[:, [TIMES_MISSED]] == 0, states[:, :FIT_SIZE], np.nan)

    def beads(self, frame: Array, first_row: int, min_quality: float = MIN_QUALITY) -> Array:
        """Fits of the spots that look like the bead, which dust, text and hot pixels do not. In reading order."""
        fits = self.fits(frame, first_row, self.spots(frame, first_row))
        fits = fits[(fits[:, QUALITY] > min_quality) & (fits[:, SIGNAL] > MIN_SIGNAL)]
        fits = fits[self.allowed[fits[:, Y].astype(int), fits[:, X].astype(int)]]
        if not len(fits):
            return fits
        fits = fits[fits[:, AMPLITUDE] > self.threshold * np.clip(fits[:, AMPLITUDE].max(), 1 / 3, 1)]
        fits = fits[np.argsort(-fits[:, SIGNAL])]
        twins = KDTree(fits[:, [X, Y]]).query_pairs(0.5 * self.image.diameter_px, output_type="ndarray")
        fits = np.delete(fits, twins[:, 1], axis=0)
        fits = fits[np.argsort(fits[:, Y])]
        line = np.cumsum(np.diff(fits[:, Y], prepend=fits[:1, Y]) > 1.2 * self.image.diameter_px)
        return fits[np.lexsort((fits[:, X], line))]


def link(known: Array, seen: Array, search_px: float) -> Array:
    """For each of ``seen``, its index in ``known``, or -1."""
    if not len(known) or not len(seen):
        return np.full(len(seen), -1)
    trackpy.quiet()
    (_, before), (_, after) = trackpy.link_iter(
        [known, seen], search_px, adaptive_stop=search_px / 100, adaptive_step=0.8, link_strategy="recursive"
    )
    index = {particle: at for at, particle in enumerate(before)}
    return np.array([index.get(particle, -1) for particle in after])
