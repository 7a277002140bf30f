"""The kinetic scheme: the states, and the rates between them."""

from typing import Any

import numpy as np
import pandas as pd

from ..messages.names import state_name
from ..messages.numbers import number
from .plots import GREY, STATE_COLOURS

CAPTION = (
    "The states, with their RMS and their share of the time, and the rates between them in 1/s. A solid arrow is a "
    "transition that the data require. A dashed one may never happen, and has the upper limit of its rate."
)
_DARK = "#222222"
_PLACES = {3: (0.8j, -1.1 - 0.8j, 1.1 - 0.8j), 4: (-1.25 + 0.9j, 1.25 + 0.9j, -1.25 - 0.9j, 1.25 - 0.9j)}  # As x + iy.


def has_scheme(states: pd.DataFrame, rates: pd.DataFrame) -> bool:
    return len(states) > 2 and "required" in rates and len(rates) > 0


def scheme_sentences(states: pd.DataFrame, rates: pd.DataFrame) -> list[str]:
    """For each two states, whether they turn into each other directly."""
    if not has_scheme(states, rates):
        return []
    moves, sentences = rates.set_index(["from_state", "to_state"]), []
    for old, new in (move for move in moves.index if move[0] < move[1]):
        one, other = state_name(old, len(states)), state_name(new, len(states))
        there, back = moves.required[old, new], moves.required[new, old]
        if there and back:
            sentences.append(f"The data require direct transitions between {one} and {other}, both ways.")
        elif there or back:
            one, other = (one, other) if there else (other, one)
            sentences.append(
                f"The data require direct transitions from {one} to {other}; the way back is only bounded."
            )
        else:
            highest = max(moves.rate_high_per_s[old, new], moves.rate_high_per_s[new, old])
            bound = f": their rates are under {number(highest)}/s" if highest < np.inf else ""
            sentences.append(f"The data do not require direct transitions between {one} and {other}{bound}.")
    return sentences


def draw_scheme(axes: Any, states: pd.DataFrame, rates: pd.DataFrame) -> None:
    places = np.array(_PLACES[len(states)])
    for row, place in zip(states.to_dict("records"), places, strict=True):
        text = f"{state_name(row['state'], len(states))}\n{row['rms_nm']:.0f} nm\n{row['occupancy']:.0%}"
        box = {"boxstyle": "round,pad=0.3", "facecolor": STATE_COLOURS[row["state"]], "alpha": 0.5, "linewidth": 0}
        axes.text(place.real, place.imag, text, ha="center", va="center", fontsize=8, bbox=box)
    for move in rates.to_dict("records"):
        start, end = places[move["from_state"]], places[move["to_state"]]
        ahead = (end - start) / abs(end - start)
        aside = -1j * ahead  # Each arrow keeps to its right.
        clear = 0.36 / max(abs(ahead.real), abs(ahead.imag))  # Of a state's box.
        tail, head = start + clear * ahead + 0.04 * aside, end - clear * ahead + 0.04 * aside
        colour, line = (_DARK, "-") if move["required"] else (GREY, "--")
        arrow = {"arrowstyle": "-|>", "color": colour, "linestyle": line, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=arrow)
        through_the_middle = abs(start + end) < 0.1  # Two such arrows cross there.
        label = tail + (0.22 if through_the_middle else 0.5) * (head - tail) + 0.11 * aside
        text = number(move["rate_per_s"]) if move["required"] else f"< {number(move['rate_high_per_s'])}"
        turned = (np.degrees(np.angle(ahead)) + 90) % 180 - 90
        axes.text(label.real, label.imag, text, ha="center", va="center", rotation=turned, fontsize=7.5, color=colour)
    axes.set(xlim=(-1.65, 1.65), ylim=(-1.25, 1.25), aspect="equal")
    axes.set_axis_off()
