"""Find beads in a whole field: a matched filter turns any bead into a bright spot, and trackpy finds the spots."""

from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from ...arrays import Array, binned, length
from ..imaging.windows import Field, corrected
from .bead_image import BeadImage
from .find import MIN_QUALITY, MIN_SIGNAL, examine
from .states import Search, Work, amplitudes, at_home, link_neighbours, new_states, positions
from .tables import BACKGROUND_TERMS, N_PROBES, Kinds

_SPOT_PX = 5


@cache
def load_trackpy() -> ModuleType:
    """It takes most of a second, in which the first frames can be read."""
    import trackpy

    trackpy.quiet()
    return trackpy


@dataclass(frozen=True)
class Detector:
    """Works on turned frames. ``allowed`` is where beads may be; ``threshold`` is a share of the typical bead.

    The first of the ``images`` is that of most beads.
    """

    images: tuple[BeadImage, ...]
    limits: Search
    threshold: float
    allowed: Array

    @cached_property
    def kinds(self) -> Kinds:
        return Kinds.of([image.tables for image in self.images])

    @cached_property
    def radii_px(self) -> Array:
        return np.array([image.radius for image in self.images], float)

    @cached_property
    def diameters_px(self) -> Array:
        return np.array([image.diameter_px for image in self.images])

    def _response(self, pixels: Array, image: BeadImage, bins: tuple[int, int]) -> tuple[Array, float]:
        """The match at each bin of pixels in units of the noise, and that of the learned bead."""
        layout, patterns = image.tables.layout, image.tables.centred
        template = patterns[BACKGROUND_TERMS]
        learned = float(template @ patterns[layout["n_terms"] + N_PROBES]) / self.limits.noise
        halves = np.array([layout["half_rows"], layout["half_columns"]])
        margins = -(-halves // bins)
        before = margins * bins + np.array(bins) // 2 - halves
        template = binned(
            np.pad(template.reshape(2 * halves + 1), [(n, size) for n, size in zip(before, bins, strict=True)]), *bins
        )
        padded = np.pad(binned(pixels, *bins), [(n, n + 2) for n in margins], mode="edge")
        shape = tuple(fft.next_fast_len(size, real=True) for size in padded.shape)
        template *= bins[0] * bins[1] / self.limits.noise
        response = fft.irfft2(fft.rfft2(padded - padded.mean(), shape) * np.conj(fft.rfft2(template, shape)), shape)
        return response[: len(pixels) // bins[0], : pixels.shape[1] // bins[1]], learned

    def spots(self, pixels: Array, first_row: int, kind: int = 0, *, precise: bool = False) -> Array:
        """(n, 2) x and y in a corrected field, as trackpy locates them."""
        image = self.images[kind]
        stride = min(max(int(image.tables.layout["detail_px"]) // (2 if precise else 1), 1), min(pixels.shape) // 4)
        bins = (max(stride // image.row_step, 1), stride)
        response, learned = self._response(pixels, image, bins)
        spacing = np.array([bins[0] * image.row_step, bins[1]])
        corner = np.array([bins[0] // 2 * image.row_step + first_row, bins[1] // 2])
        allowed = self.allowed[corner[0] :: spacing[0], corner[1] :: spacing[1]]
        response = response * allowed[: len(response), : response.shape[1]]
        # The light may have dimmed since the bead was learned.
        typical = np.clip(response.max(), learned / 3, learned)
        above = np.maximum(response - 0.7 * max(MIN_SIGNAL, self.threshold * typical), 0)
        if np.count_nonzero(above) < 2:  # trackpy finds no maximum among equals.
            return np.zeros((0, 2))
        separation = np.maximum(0.5 * image.diameter_px / spacing, 2)
        margin = int(separation.max()) + _SPOT_PX  # trackpy ignores the rim of an image.
        scaled = np.pad((above * (60_000 / above.max())).astype(np.uint16), margin)
        if precise:
            options = {"percentile": 0, "preprocess": False, "characterize": False}
            xy = load_trackpy().locate(scaled, _SPOT_PX, separation=tuple(separation), **options)[["x", "y"]].dropna()
        else:  # The nearest bin is enough for a fit to start from.
            xy = load_trackpy().grey_dilation(scaled, tuple(separation), percentile=0, margin=0).reshape(-1, 2)[:, ::-1]
        return (np.asarray(xy, float) - margin) * spacing[::-1] + corner[::-1]

    def fits(self, field: Field, xy: Array, kind: int) -> Array:
        """States of those places at which this bead image fits at all."""
        states = new_states(xy, kind)
        states["times_missed"], neighbours = 1, link_neighbours(states, xy, self.radii_px[states["kind"]])
        examine(field, Work.on(self.kinds, self.limits, states, neighbours))
        return at_home(states[states["times_missed"] == 0])

    def beads(self, field: Field, min_quality: float = MIN_QUALITY) -> Array:
        """States of the spots that look like a bead, which dust, text and hot pixels do not. In reading order."""
        pixels, found = corrected(field), []
        for kind in range(len(self.images)):
            own = self.fits(field, self.spots(pixels, field.first_row, kind), kind)
            x, y = positions(own).astype(int).T
            own = own[(own["fit"]["quality"] > min_quality) & (own["fit"]["signal"] > MIN_SIGNAL) & self.allowed[y, x]]
            found.append(own[amplitudes(own) > self.threshold * np.clip(amplitudes(own).max(initial=0), 1 / 3, 1)])
        states = self.best_of_each(np.concatenate(found))
        states = states[np.argsort(positions(states)[:, 1])]
        x, y = positions(states).T
        return states[np.lexsort((np.rint(x), np.cumsum(np.diff(y, prepend=y[:1]) > 1.2 * self.diameters_px[0])))]

    def best_of_each(self, states: Array) -> Array:
        """Of several fits of one thing, the one that explains most of it."""
        states = states[np.argsort(-states["fit"]["signal"] * states["fit"]["quality"] ** 2, kind="stable")]
        xy, kinds, keep = positions(states), states["kind"], np.ones(len(states), bool)
        pairs = KDTree(xy).query_pairs(self.diameters_px.max(), output_type="ndarray")
        # A small image can match a lobe or a ring of a large bead.
        share = np.where(kinds[pairs[:, 0]] == kinds[pairs[:, 1]], 0.5, 0.8)
        close = length(xy[pairs[:, 0]] - xy[pairs[:, 1]]) < share * self.diameters_px[kinds[pairs]].max(axis=1)
        for better, worse in sorted(pairs[close].tolist()):
            keep[worse] &= not keep[better]
        return states[keep]


def link(known: Array, seen: Array, search_px: float) -> Array:
    """For each of ``seen``, its index in ``known``, or -1."""
    if not len(known) or not len(seen):
        return np.full(len(seen), -1)
    (_, before), (_, after) = load_trackpy().link_iter(
        [known, seen], search_px, adaptive_stop=search_px / 100, adaptive_step=0.8, link_strategy="recursive"
    )
    index = {particle: at for at, particle in enumerate(before)}
    return np.array([index.get(particle, -1) for particle in after])
