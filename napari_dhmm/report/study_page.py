"""The report of a study."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..tables import study_answer, study_wording
from ..tables.result import BeadView, ResultTables
from ..tables.study_tables import StudyTables, as_shown
from . import draw, study_figures
from .charts import charts
from .methods import methods
from .page import render
from .trace import trace_figure

TRACES_OF_A_CONDITION = 12  # The recordings' own reports have the rest.
_FIGURE_IN = (4.6, 3.3)


class BeadTrace(NamedTuple):
    condition: str
    name: str
    note: str
    view: BeadView


def _common(study: StudyTables) -> dict[str, Any]:
    return {"study": study, "words": study_wording, "answer": study_answer, "as_shown": as_shown}


def study_in_brief(study: StudyTables) -> str:
    """Make the HTML for a notebook."""
    return render("study_brief.html", **_common(study))


def study_page(
    study: StudyTables,
    recordings: Sequence[ResultTables],
    listed: list[dict[str, Any]],
    notes: Mapping[str, list[str]],
    traces: Iterable[BeadTrace],
) -> str:
    """``listed`` has a row for each recording, also for those that failed. ``notes`` lists the files of each."""
    all_figures = study_figures.figures(study, needs_fonts=True)
    figures = [figure for figure in all_figures if study_figures.is_in_the_answer(figure, study)]
    pictures = defaultdict(list)
    for trace in traces:
        pictures[trace.condition].append((charts(trace_figure(trace.view)), f"{trace.name}. {trace.note}"))
    return render(
        "study.html",
        **_common(study),
        recordings=listed,
        notes=notes,
        traces=pictures,
        most_traces=TRACES_OF_A_CONDITION,
        figures=[(draw.data_uri(figure.drawn(_FIGURE_IN)), figure.caption) for figure in figures],
        methods=methods(recordings, study.titration, study),
    )
