"""The user's corrections to one recording, and their history for undo and redo."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...settings import Settings
from ...tables.result import ResultTables

Span = tuple[str, float, float]  # A bead or a period's name, and start and end in s.


@dataclass(frozen=True)
class Edits:
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    exclude_span: tuple[Span, ...] = ()
    keep_states: tuple[str, ...] = ()
    period: tuple[Span, ...] = ()

    @classmethod
    def of(cls, settings: Settings) -> "Edits":
        return cls(settings.include, settings.exclude, settings.exclude_span, settings.keep_states, settings.period)

    @property
    def options(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def beads(self) -> set[str]:
        return {*self.include, *self.exclude, *self.keep_states, *(bead for bead, _, _ in self.exclude_span)}

    def ticked(self, bead: str, included: bool) -> "Edits":
        """A tick first undoes the opposite one, and only otherwise overrules the screening."""
        include, exclude = (tuple(other for other in own if other != bead) for own in (self.include, self.exclude))
        if included and bead not in self.exclude:
            include += (bead,)
        if not included and bead not in self.include:
            exclude += (bead,)
        return replace(self, include=include, exclude=exclude)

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
            tuple((name, start * factor, end * factor) for name, start, end in own)
            for own in (self.exclude_span, self.period)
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
        )


class EditHistory:
    """Edits that came with a saved result can be undone too, in one step."""

    def __init__(self, first: Edits) -> None:
        self._steps = list(dict.fromkeys([Edits(), first]))
        self._at = len(self._steps) - 1

    @property
    def now(self) -> Edits:
        return self._steps[self._at]

    def can_move(self, steps: int) -> bool:
        return 0 <= self._at + steps < len(self._steps)

    def move(self, steps: int) -> None:
        self._at += steps

    def add(self, edits: Edits) -> None:
        self._steps[self._at + 1 :] = [edits]
        self._at += 1

    def stretch(self, factor: float) -> None:
        self._steps = [edits.stretched(factor) for edits in self._steps]


def same_beads(old: ResultTables, new: ResultTables) -> dict[str, str]:
    """New ids by old ones, for two runs of the tracker on one movie. They are matched by place, as ids shift."""
    before, after = (own.beads.dropna(subset="anchor_x_px") for own in (old, new))
    old_xy, new_xy = (own[["anchor_x_px", "anchor_y_px"]].to_numpy() for own in (before, after))
    if not len(old_xy) or not len(new_xy):
        return {}
    distances, nearest = KDTree(new_xy).query(old_xy)
    mutual = KDTree(old_xy).query(new_xy)[1][nearest] == np.arange(len(old_xy))
    close = mutual & (distances < old.run["found"].get("bead_diameter", 0))
    return dict(zip(before.bead[close].astype(str), after.bead.iloc[nearest[close]].astype(str), strict=True))
