"""Parts of a field without its background, and the operations on runs of pixels that all fits are made of.

Pixels are flat float32 arrays. Indices into them are unsigned, or each would be checked for a sign.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel


class Field(NamedTuple):
    """One field of a frame, with what is needed to correct any part of it."""

    frame: Array
    level: Array
    weight: Array
    light: float
    first_row: int
    row_step: int


class Window(NamedTuple):
    """A rectangle of the field that begins in this ``first_row`` of the frame. Rows are those of the field."""

    pixels: Array
    top: int
    left: int
    n_rows: int
    n_columns: int
    first_row: int

    @classmethod
    def of(cls, image: Array, first_row: int, top: int = 0, left: int = 0) -> "Window":
        return cls(image.reshape(-1), top, left, len(image), image.shape[1], int(first_row))


@inner
def dot(first: Array, at: int, second: Array, n: int) -> float:
    total = np.float32(0)
    for offset in range(np.uintp(n)):
        total += first[np.uintp(at) + offset] * second[offset]
    return float(total)


@inner
def add(source: Array, at: int, factor: float, target: Array, to: int, n: int) -> None:
    for offset in range(np.uintp(n)):
        target[np.uintp(to) + offset] += np.float32(factor) * source[np.uintp(at) + offset]


@inner
def copy_rows(source: Array, at: int, stride: int, target: Array, its_stride: int, n_rows: int, width: int) -> None:
    """Copy a rectangle to the start of the target. Each array has its own stride from one row to the next."""
    for row in range(np.uintp(n_rows)):
        first, to = np.uintp(at) + row * np.uintp(stride), row * np.uintp(its_stride)
        for offset in range(np.uintp(width)):
            target[to + offset] = source[first + offset]


@inner
def clear(pixels: Array, n: int) -> None:
    for at in range(np.uintp(n)):
        pixels[at] = 0


@inner
def in_the_frame(field: Field, window: Window) -> tuple[int, int, int, int]:
    """The window's first and stop row, and its first and stop column, that lie there."""
    n_rows = (len(field.frame) - field.first_row + field.row_step - 1) // field.row_step
    last, stop = min(n_rows - window.top, window.n_rows), min(field.frame.shape[1] - window.left, window.n_columns)
    return max(-window.top, 0), last, max(-window.left, 0), max(stop, -window.left, 0)


@inner
def load(field: Field, window: Window) -> None:
    """Fill the window with corrected pixels. What lies outside the frame gets the mean of the rest."""
    first, last, start, stop = in_the_frame(field, window)
    frame, level, weight, pixels = field.frame, field.level, field.weight, window.pixels
    light = np.float32(field.light)
    n_bad = np.float32(0)  # With an integer, the loop would take four pixels at a time instead of eight.
    for row in range(first, last):
        line = np.uintp((window.top + row) * field.row_step + field.first_row)
        source, target = np.uintp(window.left + start), np.uintp(row * window.n_columns + start)
        for offset in range(np.uintp(stop - start)):
            own, seen = weight[line, source + offset], np.float32(frame[line, source + offset])
            pixels[target + offset] = (seen - light * level[line, source + offset]) * own
            n_bad += np.float32(own == 0)
    if n_bad:
        _bridge(field, window, first, last, start, stop)
    if max(last - first, 0) * (stop - start) < window.n_rows * window.n_columns:
        _fill_the_outside(window, first, last, start, stop)


@inner
def _fill_the_outside(window: Window, first: int, last: int, start: int, stop: int) -> None:
    total = 0.0
    for row in range(first, last):
        for column in range(start, stop):
            total += window.pixels[row * window.n_columns + column]
    mean = total / max((last - first) * (stop - start), 1)
    for row in range(window.n_rows):
        for column in range(window.n_columns):
            if not (first <= row < last and start <= column < stop):
                window.pixels[row * window.n_columns + column] = mean


@inner
def _bridge(field: Field, window: Window, first: int, last: int, start: int, stop: int) -> None:
    """Give each bad pixel the value of a polynomial through its neighbours: in its row, or else in its column."""
    pixels, good, down, step = window.pixels, field.weight, window.n_columns, field.row_step
    for row in range(first, last):
        y = (window.top + row) * step + field.first_row
        for x in range(window.left + start + 3, window.left + stop - 3):
            if good[y, x]:
                continue
            at = row * down + x - window.left
            near, further = pixels[at - 1] + pixels[at + 1], pixels[at - 2] + pixels[at + 2]
            if good[y, x - 1] and good[y, x + 1]:
                pixels[at] = (15 * near - 6 * further + pixels[at - 3] + pixels[at + 3]) / 20
            elif first + 2 <= row < last - 2 and good[y - step, x] and good[y + step, x]:
                near, further = pixels[at - down] + pixels[at + down], pixels[at - 2 * down] + pixels[at + 2 * down]
                pixels[at] = (4 * near - further) / 6
            else:
                pixels[at] = further / 2


@kernel
def loaded(field: Field, window: Window) -> None:
    load(field, window)


def corrected(field: Field, scratch: Array | None = None) -> Array:
    """The whole field without its background. ``scratch`` is an array at least as tall, to be overwritten."""
    shape = field.level[field.first_row :: field.row_step].shape
    image = np.empty(shape, np.float32) if scratch is None else scratch[: shape[0]]
    loaded(field, Window.of(image, field.first_row))
    return image
