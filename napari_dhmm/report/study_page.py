"""The report of a study."""

from collections.abc import Sequence
from typing import Any

from ..tables import study_wording
from ..tables.result import ResultTables
from ..tables.study_tables import StudyTables
from . import draw, study_figures
from .methods import methods
from .page import render

_FIGURE_IN = (4.6, 3.3)


def _common(study: StudyTables) -> dict[str, Any]:
    return {"study": study, "words": study_wording, "loops": bool((study.beads.verdict == "looping").any())}


def study_in_brief(study: StudyTables) -> str:
    """HTML for a notebook."""
    return render("study_brief.html", **_common(study))


def study_page(study: StudyTables, recordings: Sequence[ResultTables], listed: list[dict[str, Any]]) -> str:
    """``listed`` has a row for each recording, also for those that failed."""
    return render(
        "study.html",
        **_common(study),
        recordings=listed,
        figures=[
            (draw.data_uri(own.drawn(_FIGURE_IN)), own.caption)
            for own in study_figures.figures(study, needs_fonts=True)
        ],
        methods=methods(recordings, study.titration, study),
    )
