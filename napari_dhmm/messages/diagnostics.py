"""What a result says besides its numbers. Code asks a diagnostic for its code and values, never for its words."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from string import Formatter
from typing import Any, Literal

import numpy as np

from .numbers import number
from .sentences import FACTS, GRAVE, HEADLINES, REMEDIES, SENTENCES

Interface = Literal["command", "dock", "python"]
_RANKS = {code: rank for rank, code in enumerate(SENTENCES)}


@dataclass(frozen=True)
class Diagnostic:
    """``code`` is a key of SENTENCES. Without a ``bead``, it concerns the whole result.

    One from an earlier release keeps what it ``said`` then, and whether it ``was_a_headline``. Its code may be gone.
    """

    code: str
    values: dict[str, Any] = field(default_factory=dict)
    bead: str | None = None
    said: str = ""
    was_a_headline: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", {name: _plain(value) for name, value in self.values.items()})

    @classmethod
    def note(cls, text: str, bead: str | None = None) -> "Diagnostic":
        """For what comes in words already: from a reader, from the tracker, or from a result of an earlier format."""
        return cls("note", {"text": text}, bead)

    def of_bead(self, bead: object) -> "Diagnostic":
        return replace(self, bead=str(bead))

    @property
    def in_headline(self) -> bool:
        return self.code in HEADLINES or self.was_a_headline

    @property
    def is_a_fact(self) -> bool:
        """Say whether it is no warning."""
        return self.code in FACTS

    @property
    def is_grave(self) -> bool:
        return self.in_headline or self.code in GRAVE

    @property
    def time_s(self) -> float | None:
        """The moment that it speaks of, if it names one."""
        named = next((self.values[name] for name in ("time_s", "start_s", "times_s") if name in self.values), None)
        return next(iter(named), None) if isinstance(named, list) else named

    @property
    def rank(self) -> int:
        """The lowest is said first."""
        return _RANKS.get(self.code, len(_RANKS))

    def sentence(self, interface: Interface = "command") -> str:
        """Without the bead's id in front."""
        if self.said:
            return self.said
        text = SENTENCES[self.code]
        if self.code in REMEDIES:
            text += " " + REMEDIES[self.code][interface]
        return _Wording().format(text, **{"bead": self.bead, **self.values})

    def as_stored(self) -> dict[str, Any]:
        return {"code": self.code, "values": self.values, "bead": self.bead}

    def line(self, interface: Interface = "command") -> str:
        return ("" if self.bead is None else f"Bead {self.bead}: ") + self.sentence(interface)


def has(diagnostics: Iterable[Diagnostic], code: str) -> bool:
    return any(diagnostic.code == code for diagnostic in diagnostics)


def _plain(value: Any) -> Any:
    """As JSON holds it: a number that is not finite is None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Wording(Formatter):
    """Joins lists, and adds the format 'n', for a number as people read it."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list):
            return ", ".join(self.format_field(item, format_spec) for item in value)
        if value is None:
            return "inf"
        return number(value) if format_spec == "n" else format(value, format_spec)
