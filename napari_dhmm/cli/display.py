"""Progress and results in a terminal. File names and bead ids are printed as text, never as markup."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import rich.progress
from rich.console import Console

from ..messages.diagnostics import Diagnostic
from ..progress import Progress, TimeLeft
from ..tables import details, notes, study_answer, wording
from ..tables.answer import Answer, aligned
from ..tables.bead_lines import BeadLines
from ..tables.result import ResultTables
from ..tables.study_tables import StudyTables

_MOST_ROWS = 40
_LOG_INTERVAL_S = 15


def say(text: str, *, warning: bool = False) -> None:
    stream = sys.stderr if warning else sys.stdout
    encoding = stream.encoding or "utf-8"
    printable = "".join(character if character.isprintable() else "?" for character in text)
    print(printable.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


@contextmanager
def progress_display() -> Iterator[Progress]:
    """A bar in a terminal; an occasional line in a log."""
    time_left, console = TimeLeft(), Console(stderr=True)
    last_stage, last_at = "", 0.0
    columns = (rich.progress.SpinnerColumn(), rich.progress.BarColumn(), rich.progress.TextColumn("{task.description}"))
    with rich.progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Starting")

        def report(stage: str, done: int, total: int) -> None:
            nonlocal last_stage, last_at
            text = time_left.describe(stage, done, total)
            bar.update(task, description=text, completed=done, total=total)
            if bar.disable and (stage != last_stage or time.monotonic() - last_at > _LOG_INTERVAL_S):
                last_stage, last_at = stage, time.monotonic()
                say(text, warning=True)

        try:
            yield report
        except KeyboardInterrupt:
            say("Stopped. The same command goes on from here.", warning=True)
            raise


def show(results: ResultTables) -> None:
    for text in (*Answer.of(results).lines(), *notes.headline(results), ""):
        say(text)
    for text in aligned(BeadLines(results).table(_MOST_ROWS)):
        say(text)
    if len(results.beads) > _MOST_ROWS:
        say(f"... and {len(results.beads) - _MOST_ROWS} more beads.")
    rejected = results.beads[results.beads.status != "junk"]  # Junk has a warning.
    reasons = {row.bead: [Diagnostic.note(row.reason)] for row in rejected.itertuples() if row.reason}
    for text in notes.grouped(reasons, len(results.beads))[:10]:
        say(text)
    for text in details.facts(results)[:_MOST_ROWS]:
        say(text)
    remarks = notes.condensed(results)
    for text in remarks[:_MOST_ROWS]:
        say(f"Note: {text}", warning=True)
    if len(remarks) > _MOST_ROWS:
        say("More notes are in the report.", warning=True)


def show_study(study: StudyTables, pooled: dict[str, dict[str, pd.DataFrame]]) -> None:
    for text in (*study.sentences, *study.caveats):
        say(text)
    for text in (*aligned(study_answer.conditions_table(study)), *study_answer.remarks(study), ""):
        say(text)
    for label, tables in pooled.items():
        for text in wording.pooled_lines(tables["population"], tables.get("shared_states", pd.DataFrame())):
            say(f"{label}: pooled {text}")
    for row in study.conditions.itertuples():
        say(f"{row.condition}: mean RMS (nm): {wording.with_interval(row.rms_nm, row.rms_nm_low, row.rms_nm_high)}")
    for text in wording.titration_lines(study.titration.table):
        say(text)
    for text in study.titration.notes:
        say(f"Note: {text}", warning=True)
    if len(study.ruler):
        say(f"The {len(study.ruler)} beads without protein make ruler.csv, for --ruler.")
