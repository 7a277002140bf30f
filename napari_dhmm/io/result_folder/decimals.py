"""Rounded numbers as text. Finding the shortest digits of any float, as Arrow does, is ten times slower."""

import numpy as np
import pyarrow as pa

from ...arrays import Array, kernel

_MOST_DIGITS, _LARGEST = 6, 1e9
_WIDEST = len("-123456789.123456")


def as_text(values: Array) -> pa.Array:
    """Strings if all of these floats have few decimals; otherwise they stay numbers. NaN is an empty cell."""
    offsets, letters = np.zeros(len(values) + 1, np.int32), np.empty(_WIDEST * len(values), np.uint8)
    if not _write(np.array(values), offsets, letters):
        return pa.array(values, from_pandas=True)
    return pa.StringArray.from_buffers(len(values), pa.py_buffer(offsets), pa.py_buffer(letters))


@kernel
def _write(values: Array, offsets: Array, letters: Array) -> bool:
    end, ten = 0, np.uint64(10)
    for row in range(len(values)):
        size = abs(values[row])
        if size == size:
            scaled = np.rint(size * 10**_MOST_DIGITS)
            if not size < _LARGEST or abs(scaled - size * 10**_MOST_DIGITS) > 1e-15 * scaled:
                return False
            digits, n_decimals, n_whole = np.uint64(scaled), _MOST_DIGITS, 1
            while n_decimals and digits % ten == 0:
                digits, n_decimals = digits // ten, n_decimals - 1
            while size >= 10:
                size, n_whole = size / 10, n_whole + 1
            letters[end] = 45  # A minus, which stays only before a negative number.
            point = end + (values[row] < 0) + n_whole
            start, end = point - n_whole, point + n_decimals + (n_decimals > 0)
            for at in range(end - 1, start - 1, -1):
                letters[at] = 46 if at == point else 48 + int(digits % ten)
                digits = digits if at == point else digits // ten
        offsets[row + 1] = end
    return True
