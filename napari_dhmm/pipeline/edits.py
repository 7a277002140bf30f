"""The user's corrections to one recording."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..settings import Settings
from .same_beads import same_beads

_TIMES = ("start", "end", "protein_added")
Span = tuple[str, float, float]  # A bead or a period's name, and start and end in s.


@dataclass(frozen=True)
class Edits:
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    exclude_span: tuple[Span, ...] = ()
    keep_states: tuple[str, ...] = ()
    period: tuple[Span, ...] = ()
    reviewed: tuple[str, ...] = ()
    note: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, settings: Settings) -> "Edits":
        return cls(*(getattr(settings, field.name) for field in fields(cls)))

    @property
    def options(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def beads(self) -> set[str]:
        with_more = [*(bead for bead, _, _ in self.exclude_span), *dict(self.note)]
        return {*self.include, *self.exclude, *self.keep_states, *self.reviewed, *with_more}

    def ticked(self, bead: str, included: bool) -> "Edits":
        """A tick first undoes the opposite one, and only otherwise overrules the screening."""
        include, exclude = (tuple(other for other in beads if other != bead) for beads in (self.include, self.exclude))
        if included and bead not in self.exclude:
            include += (bead,)
        if not included and bead not in self.include:
            exclude += (bead,)
        return replace(self, include=include, exclude=exclude)

    def marked(self, bead: str, reviewed: bool) -> "Edits":
        others = tuple(other for other in self.reviewed if other != bead)
        return replace(self, reviewed=(*others, bead) if reviewed else others)

    def with_note(self, bead: str, text: str) -> "Edits":
        """An empty text removes the bead's note."""
        notes = dict(self.note) | {bead: text}
        return replace(self, note=tuple((other, note) for other, note in notes.items() if note))

    def with_span(self, span: Span) -> "Edits":
        return replace(self, exclude_span=(*self.exclude_span, span))

    def without_span(self, span: Span) -> "Edits":
        return replace(self, exclude_span=tuple(other for other in self.exclude_span if other != span))

    def keeping_states(self, bead: str) -> "Edits":
        return replace(self, keep_states=(*self.keep_states, bead))

    def with_period(self, period: Span) -> "Edits":
        """Those that it overlaps give way."""
        _, start_s, end_s = period
        before = [(name, first_s, min(last_s, start_s)) for name, first_s, last_s in self.period if first_s < start_s]
        after = [(name, max(first_s, end_s), last_s) for name, first_s, last_s in self.period if last_s > end_s]
        return replace(self, period=(*before, period, *after))

    def without_period(self, period: Span) -> "Edits":
        return replace(self, period=tuple(other for other in self.period if other != period))

    def stretched(self, factor: float) -> "Edits":
        """The same frames, under a clock that runs this many times as long."""
        spans, periods = (
            tuple((name, start * factor, end * factor) for name, start, end in spans)
            for spans in (self.exclude_span, self.period)
        )
        return replace(self, exclude_span=spans, period=periods)

    def renamed(self, names: dict[str, str]) -> "Edits":
        """Without the edits of beads that have no new name."""
        return Edits(
            tuple(names[bead] for bead in self.include if bead in names),
            tuple(names[bead] for bead in self.exclude if bead in names),
            tuple((names[bead], start, end) for bead, start, end in self.exclude_span if bead in names),
            tuple(names.get(bead, bead) for bead in self.keep_states if bead in names or bead == "all"),
            self.period,
            tuple(names[bead] for bead in self.reviewed if bead in names),
            tuple((names[bead], text) for bead, text in self.note if bead in names),
        )


def with_times_stretched(settings: Settings, factor: float) -> Settings:
    """Keep every time that the user has marked on its frame, under a clock that runs this many times as long."""
    times = {name: value * factor for name in _TIMES if (value := getattr(settings, name))}
    return settings.replace(**times, **Edits.of(settings).stretched(factor).options)


def anchors_px(beads: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Take the anchor of each bead that has one in pixels from beads.csv, by the bead's id."""
    placed = beads.dropna(subset="anchor_x_px")
    return {str(row.bead): (row.anchor_x_px, row.anchor_y_px) for row in placed.itertuples()}


def new_ids(
    old_px: Mapping[str, tuple[float, float]], new_px: Mapping[str, tuple[float, float]], diameter_px: float
) -> dict[str, str]:
    """Match the beads of two runs of the tracker by their anchors, and return the new id for each old one."""
    old, new = list(old_px), list(new_px)
    pairs = same_beads(np.array([*old_px.values()]), np.array([*new_px.values()]), diameter_px)
    return {old[row]: new[partner] for row, partner in pairs.items()}
