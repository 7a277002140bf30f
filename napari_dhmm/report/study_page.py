"""The report of a study."""

from collections.abc import Sequence
from typing import Any

from ..tables.result import ResultTables
from ..tables.study_tables import StudyTables
from . import draw, study_plots
from .methods import methods
from .page import render


def study_page(study: StudyTables, recordings: Sequence[ResultTables], listed: list[dict[str, Any]]) -> str:
    """``listed`` has a row for each recording, also for those that failed."""
    comparisons = [plot for maker in study_plots.BY_CONDITION.values() for plot in maker(study)]
    curves = study_plots.titration(study)
    return render(
        "study.html",
        study=study,
        loops=bool((study.beads.verdict == "looping").any()),
        conditions=study.conditions.to_dict("records"),
        recordings=listed,
        figure=draw.data_uri(draw.panels(comparisons)) if comparisons else None,
        curves=draw.data_uri(draw.panels(curves)) if curves else None,
        methods=methods(recordings, study.titration),
    )
