"""The history of the user's edits to one recording, for undo and redo."""

from ...pipeline.edits import Edits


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
