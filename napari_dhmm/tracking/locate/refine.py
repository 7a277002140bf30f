"""Least-squares fit of a bead image to a small window of a field.

The model is linear and its factorisation is tabulated, so one Gauss-Newton step is a few short dot products.
Positions are in pixels of the full frame.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from ..imaging.windows import Window, add, clear, copy_rows, dot
from .tables import BACKGROUND_TERMS, MAX_SHAPES, MAX_TERMS, N_PROBES, Kinds, Layout, Patch, patch_at

Fit = Any  # One record of FIT. All of it is NaN where the bead was not found.
FIT = np.dtype(
    [
        ("xy", float, 2),
        ("error", float),  # Per axis.
        ("quality", float),  # The share of the structure that the model explains.
        ("signal", float),  # In units of the noise.
        ("residual", float),  # A variance per pixel.
        ("unit_error", float),  # The error under noise of SD 1.
        ("probes", float, N_PROBES),
        ("amounts", float, MAX_SHAPES),  # Of the shapes.
    ]
)
AMPLITUDE, SIZE = 0, 1  # Among the amounts.


def found(fits: Array) -> Array:
    return np.isfinite(fits["error"])


@inner
def _gather(window: Window, layout: Layout, top: int, left: int, pixels: Array) -> bool:
    """Copy a patch out of the window. False if it does not lie inside."""
    n_rows, width = 2 * layout.half_rows + 1, 2 * layout.half_columns + 1
    if top < 0 or left < 0 or top + n_rows > window.n_rows or left + width > window.n_columns:
        return False
    copy_rows(window.pixels, top * window.n_columns + left, window.n_columns, pixels, width, n_rows, width)
    return True


@inner
def _solve(kinds: Kinds, layout: Layout, patch: Patch, pixels: Array, amounts: Array) -> tuple[float, float]:
    """Fill in the amount of each of the bead's terms. Returns the pixels' projection on the mean bead, and the sum of
    squares that the bead explains.
    """
    inverse, match, explained = kinds.inverses[patch.phase], 0.0, 0.0
    for term in range(BACKGROUND_TERMS, layout.n_terms):
        projection = dot(kinds.patterns, patch.terms + term * layout.size, pixels, layout.size)
        match = projection if term == BACKGROUND_TERMS else match
        explained += projection * projection
        amounts[term - BACKGROUND_TERMS] = 0.0
        for earlier in range(BACKGROUND_TERMS, term + 1):
            amounts[earlier - BACKGROUND_TERMS] += inverse[earlier, term] * projection
    return match, explained


@inner
def fit_at(
    window: Window,
    kinds: Kinds,
    layout: Layout,
    x: float,
    y: float,
    noise: float,
    pixels: Array,
    amounts: Array,
    fit: Fit,
) -> bool:
    """Refine from (x, y) into ``fit``. False if it does not settle on a bead inside the window.

    ``pixels`` and ``amounts`` are scratch.
    """
    n_shapes = layout.n_terms - BACKGROUND_TERMS - 2
    for attempt in range(8):
        patch = patch_at(layout, window, x, y)
        if not _gather(window, layout, patch.top, patch.left, pixels):
            return False
        match, explained = _solve(kinds, layout, patch, pixels, amounts)
        if not amounts[AMPLITUDE] > 0:
            return False
        by_x, by_y = amounts[n_shapes] / amounts[AMPLITUDE], amounts[n_shapes + 1] / amounts[AMPLITUDE]
        if max(abs(by_x), abs(by_y)) <= (0.75 + 0.5 * max(attempt - 2, 0)) / layout.phases:
            fit.xy[0], fit.xy[1], fit.signal = patch.x + by_x, patch.y + by_y, match / noise
            for shape in range(MAX_SHAPES):
                fit.amounts[shape] = amounts[shape] if shape < n_shapes else 0.0
            _judge(kinds, layout, patch, explained, noise, pixels, fit)
            return True
        shrink = min(1.0, 1.5 * layout.detail_px / math.sqrt(by_x * by_x + by_y * by_y)) * (1.0 if attempt < 4 else 0.6)
        x, y = patch.x + by_x * shrink, patch.y + by_y * shrink
    return False


@inner
def _judge(kinds: Kinds, layout: Layout, patch: Patch, explained: float, noise: float, pixels: Array, fit: Fit) -> None:
    patterns, flat, size, last = kinds.patterns, layout.first_pattern, layout.size, layout.n_terms - 1
    root = np.float32(math.sqrt(layout.n_pixels))
    level = np.float32(dot(patterns, flat, pixels, size))
    for at in range(np.uintp(size)):  # Less their mean, and without the corners.
        pixels[at] = (pixels[at] * root - level) * patterns[np.uintp(flat) + at]
    sloping = dot(patterns, flat + size, pixels, size) ** 2 + dot(patterns, flat + 2 * size, pixels, size) ** 2
    residual, freedom = max(dot(pixels, 0, pixels, size) - sloping - explained, 0.0), layout.n_pixels - layout.n_terms
    inverse = kinds.inverses[patch.phase]
    spread = (inverse[last - 1, last - 1] ** 2 + inverse[last - 1, last] ** 2 + inverse[last, last] ** 2) / 2
    fit.unit_error, fit.residual = math.sqrt(spread) / fit.amounts[AMPLITUDE], residual / freedom
    fit.error = fit.unit_error * math.sqrt(fit.residual)
    fit.quality = explained / (explained + max(residual - freedom * noise * noise, 0.0))
    for probe in range(N_PROBES):
        fit.probes[probe] = dot(patterns, patch.probes + probe * size, pixels, size)


@inner
def search(
    window: Window, kinds: Kinds, layout: Layout, x: float, y: float, reach: float, pixels: Array
) -> tuple[float, float]:
    """The best match within ``reach`` of (x, y). Between equal beads, the nearer one wins.

    ``pixels`` is scratch, and as large as the window.
    """
    template = patch_at(layout, window, 0.0, float(window.first_row)).terms + BACKGROUND_TERMS * layout.size
    # With its rows as far apart as the window's, the template meets any patch in one run of pixels.
    n_rows, width = 2 * layout.half_rows + 1, 2 * layout.half_columns + 1
    run = (n_rows - 1) * window.n_columns + width
    clear(pixels, run)
    copy_rows(kinds.patterns, template, width, pixels, window.n_columns, n_rows, width)

    stride = 3 * layout.detail_px // 2  # The fit finds its way from further off than that.
    best, best_x, best_y = -np.inf, x, y
    for top in range(0, window.n_rows - n_rows + 1, max(stride // layout.row_step, 1)):
        at_y = float((window.top + top + layout.half_rows) * layout.row_step + window.first_row)
        for left in range(0, window.n_columns - width + 1, stride):
            at_x = float(window.left + left + layout.half_columns)
            apart = ((at_x - x) ** 2 + (at_y - y) ** 2) / reach**2
            if apart <= 1:
                score = dot(window.pixels, top * window.n_columns + left, pixels, run) * (1 - 0.4 * apart)
                if score > best:
                    best, best_x, best_y = score, at_x, at_y
    return best_x, best_y


@inner
def lay(source: Array, at: int, amount: float, layout: Layout, patch: Patch, window: Window, target: Array) -> None:
    """Add a pattern to pixels that are shaped like this window's."""
    width = 2 * layout.half_columns + 1
    start, stop = max(patch.left, 0), min(patch.left + width, window.n_columns)
    for row in range(max(patch.top, 0), min(patch.top + 2 * layout.half_rows + 1, window.n_rows) * (start < stop)):
        first = at + (row - patch.top) * width + start - patch.left
        add(source, first, amount, target, row * window.n_columns + start, stop - start)


@inner
def paint(window: Window, kinds: Kinds, layout: Layout, fit: Fit, sign: float, pixels: Array) -> None:
    """Add a fitted bead to a window. ``pixels`` is scratch."""
    patch, n_shapes = patch_at(layout, window, fit.xy[0], fit.xy[1]), layout.n_terms - BACKGROUND_TERMS - 2
    if not (
        -2 * layout.half_rows <= patch.top < window.n_rows and -2 * layout.half_columns <= patch.left < window.n_columns
    ):
        return
    clear(pixels, layout.size)
    for term in range(n_shapes + 2):
        # The slopes make up the distance from the nearest tabulated position.
        beyond = fit.xy[0] - patch.x if term == n_shapes else fit.xy[1] - patch.y
        amount = fit.amounts[term] if term < n_shapes else fit.amounts[AMPLITUDE] * beyond
        add(kinds.patterns, patch.stamps + term * layout.size, amount, pixels, 0, layout.size)
    lay(pixels, 0, sign, layout, patch, window, window.pixels)


def erase(window: Window, kinds: Kinds, kind_of: Array, fits: Array) -> None:
    """Take the beads that were found out of a window."""
    scratch = np.empty(kinds.layouts["size"].max(), np.float32)
    _erase(window, kinds, np.ascontiguousarray(kind_of), fits, scratch)


@kernel
def _erase(window: Window, kinds: Kinds, kind_of: Array, fits: Array, scratch: Array) -> None:
    for bead in range(len(fits)):
        if not math.isnan(fits[bead].error):
            paint(window, kinds, kinds.layouts[kind_of[bead]], fits[bead], -1.0, scratch)


@kernel
def take_up(field: Window, kinds: Kinds, visits: Array, taken: Array) -> None:
    """Add to ``taken`` what fits in this field would mistake for their beads. A visit is x, y, kind and a factor."""
    pixels, amounts = np.empty(len(field.pixels), np.float32), np.empty(MAX_TERMS)
    for visit in range(len(visits)):
        layout = kinds.layouts[int(visits[visit, 2])]
        patch = patch_at(layout, field, visits[visit, 0], visits[visit, 1])
        if _gather(field, layout, patch.top, patch.left, pixels):
            _solve(kinds, layout, patch, pixels, amounts)
            clear(pixels, layout.size)
            for term in range(layout.n_terms - BACKGROUND_TERMS):
                add(kinds.patterns, patch.stamps + term * layout.size, amounts[term], pixels, 0, layout.size)
            lay(pixels, 0, visits[visit, 3], layout, patch, field, taken)
