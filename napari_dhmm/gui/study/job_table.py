"""The recordings of a study, as a table to fill in instead of a sheet."""

import html
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from ...io.concentration import as_first_spelled, concentration_nm
from ...io.study_sheet import base_pairs
from ...study.jobs import Job
from ...study.pairing import paired_controls

_HEADINGS = ("File", "Condition", "Replicate", "Construct", "Length (bp)", "Control")
_TYPED = (1, 2, 3, 4)


class JobTable(QTableWidget):
    edited = Signal()

    def __init__(self) -> None:
        super().__init__(0, len(_HEADINGS))
        self._jobs: list[Job] = []
        self.setHorizontalHeaderLabels(list(_HEADINGS))
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(21)
        self.setStyleSheet("QHeaderView::section { padding: 2px 0px; }")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.horizontalHeaderItem(2).setToolTip("The day or chamber. Comparisons then count replicates, not beads.")
        self.itemChanged.connect(self._typed_into)

    def _typed_into(self, cell: QTableWidgetItem) -> None:
        """What is typed into one of several selected rows goes into them all."""
        self.blockSignals(True)
        for row in self._chosen if cell.row() in self._chosen else ():
            self.item(row, cell.column()).setText(cell.text())
        self.blockSignals(False)
        self.edited.emit()

    def show_jobs(self, jobs: list[Job]) -> None:
        self._jobs = jobs
        self.blockSignals(True)
        self.setRowCount(len(jobs))
        for row, job in enumerate(jobs):
            for column, text in enumerate((job.path.name, *_typed(job), job.control.name if job.control else "")):
                self.setItem(row, column, cell := QTableWidgetItem(text))
                if column not in _TYPED:
                    cell.setFlags(cell.flags() & ~Qt.ItemFlag.ItemIsEditable)
                    cell.setToolTip(f"<p>{html.escape(text)}</p>")
        self.blockSignals(False)
        self.edited.emit()

    def jobs(self) -> list[Job]:
        """With what has been typed since."""
        jobs = []
        for row, job in enumerate(self._jobs):
            condition, replicate, construct, length = typed = tuple(self.item(row, at).text().strip() for at in _TYPED)
            if typed != _typed(job):
                amount_nm = job.concentration_nm if condition == _typed(job)[0] else concentration_nm(condition)
                described = Job.described(
                    job.path, job.control, condition, amount_nm, construct, base_pairs(length), replicate
                )
                job = replace(described, edits=job.edits)
            jobs.append(job)
        conditions = as_first_spelled([job.condition for job in jobs])
        constructs = as_first_spelled([job.construct for job in jobs])
        return [
            replace(job, condition=condition, construct=construct)
            for job, condition, construct in zip(jobs, conditions, constructs, strict=True)
        ]

    @property
    def _chosen(self) -> set[int]:
        return {cell.row() for cell in self.selectedItems()}

    def add(self, paths: list[Path]) -> None:
        """A concentration in a file's name is a first guess at its condition."""
        jobs = self.jobs()
        for path in paths:
            amount_nm = concentration_nm(path.stem.replace("_", " "))
            if path.resolve() not in [job.path.resolve() for job in jobs]:
                jobs.append(
                    Job.described(path, None, f"{amount_nm:g} nM" if amount_nm >= 0 else "", amount_nm, "", None)
                )
        self.show_jobs(jobs)

    def remove_chosen(self) -> None:
        self.show_jobs([job for row, job in enumerate(self.jobs()) if row not in self._chosen])
        self.clearSelection()

    def set_controls(self, controls: list[Path]) -> None:
        """One control goes to the selected rows, and several each to the row with a name like its own.

        A control that was listed as a recording leaves the list. No control at all clears the selected rows.
        """
        jobs, files = self.jobs(), {path.resolve() for path in controls}
        chosen = [job.path for row, job in enumerate(jobs) if row in self._chosen and job.path.resolve() not in files]
        jobs = [job for job in jobs if job.path.resolve() not in files]
        pairs: Mapping[Path, Path | None]
        if len(controls) <= 1 and (chosen or not controls):
            pairs = dict.fromkeys(chosen, controls[0] if controls else None)
        else:
            pairs = paired_controls([job.path for job in jobs], controls)
        self.clearSelection()
        self.show_jobs([replace(job, control=pairs.get(job.path, job.control)) for job in jobs])


def _typed(job: Job) -> tuple[str, str, str, str]:
    condition = "" if job.condition in ("all", job.dna) else job.condition.removeprefix(f"{job.dna}, ")
    return condition, job.replicate, job.construct, f"{job.length_bp:g}" if job.length_bp else ""
