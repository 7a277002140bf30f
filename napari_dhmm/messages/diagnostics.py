"""What a result says besides its numbers. Code asks a diagnostic for its code and values, never for its words."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from string import Formatter
from typing import Any, Literal

import numpy as np

from .names import OF_STORED
from .numbers import number
from .sentences import GRAVE, HEADLINES, REMEDIES, SENTENCES

Interface = Literal["command", "dock", "python"]
_RANKS = {code: rank for rank, code in enumerate(SENTENCES)}


@dataclass(frozen=True)
class Diagnostic:
    """``code`` is a key of SENTENCES. Without a ``bead``, it concerns the whole result."""

    code: str
    values: dict[str, Any] = field(default_factory=dict)
    bead: str | None = None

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
        return self.code in HEADLINES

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
        return _RANKS[self.code]

    def sentence(self, interface: Interface = "command") -> str:
        """Without the bead's id in front."""
        text = SENTENCES[self.code]
        if self.code in REMEDIES:
            text += " " + REMEDIES[self.code][interface]
        return _Wording().format(text, **{"bead": self.bead, **self.values})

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
    """Joins lists, and adds the formats 'n', for a number as people read it, and 'q', for a quantity's name."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, list):
            return ", ".join(self.format_field(item, format_spec) for item in value)
        if value is None:
            return "inf"
        if format_spec == "q":
            return OF_STORED.get(value, value)
        return number(value) if format_spec == "n" else format(value, format_spec)
