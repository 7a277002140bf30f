"""The mark that the selected bead has been looked at, and the user's note on it."""

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import QCheckBox, QHBoxLayout, QLineEdit, QWidget

from ..viewer.workspace import Workspace


class ReviewRow(QWidget):
    """The key R ticks it while ``beads``, a table or a gallery, has the focus."""

    def __init__(self, workspace: Workspace, beads: QWidget) -> None:
        super().__init__()
        self._workspace = workspace
        self._bead: str | None = None  # The one that the note on screen is of.
        self.reviewed, self.note = QCheckBox("Reviewed"), QLineEdit(placeholderText="Your note on this bead")
        self.reviewed.setToolTip("Key: R. It changes no number, and is saved in beads.csv.")
        layout = QHBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.reviewed)
        layout.addWidget(self.note, 1)
        key = QShortcut(QKeySequence("R"), beads)
        key.setContext(Qt.ShortcutContext.WidgetShortcut)
        key.activated.connect(self.reviewed.click)
        self.reviewed.clicked.connect(self._mark)
        self.note.editingFinished.connect(self.keep_the_note)
        workspace.recording_changed.connect(self._forget)
        workspace.selection_changed.connect(self._show)
        workspace.review.changed.connect(self._show)
        self._show()

    def _forget(self) -> None:
        self._bead = None
        self.note.setModified(False)

    def _show(self) -> None:
        """A note that is half typed stays through a refit, and is kept if another bead is selected."""
        view = self._workspace.bead_view
        bead = str(view.bead) if view else None
        if bead != self._bead:
            self.keep_the_note()
        self._bead, edits = bead, self._workspace.review.history.now
        self.setEnabled(bead is not None)
        self.reviewed.setChecked(bead in edits.reviewed)
        if not self.note.isModified():
            self.note.setText(dict(edits.note).get(bead or "", ""))

    def _mark(self, reviewed: bool) -> None:
        if self._bead is not None:
            review = self._workspace.review
            review.edit(review.history.now.marked(self._bead, reviewed))

    def keep_the_note(self) -> None:
        if self._bead is not None and self.note.isModified():
            self.note.setModified(False)
            review = self._workspace.review
            review.edit(review.history.now.with_note(self._bead, self.note.text().strip()))
