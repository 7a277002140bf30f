"""report.html: one self-contained page."""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2

from ..kinetics.summary.bead_fit import NOT_FITTED
from ..progress import Progress
from ..raw_tracks import BeadId
from ..settings import FILE_OPTIONS
from ..tables import details, notes, wording
from ..tables.answer import Answer
from ..tables.bead_lines import BeadLines
from ..tables.result import ResultTables
from ..tables.time_tables import titration_of
from . import field_plots, plots, scheme, time_plots
from .charts import Chart, charts, plotly_script
from .methods import methods
from .trace import trace_figure

# More make a page that is slow to open, so a default report stops here.
_BEADS_WITH_CHECKS, _BEADS_WITH_TRACE, _BEADS_LISTED = 8, 40, 2000
# Of more beads than that, the overview shows all, and a sample is enough to check the step models that they share.
_SAMPLED_CHECKS, _SAMPLED_TRACES = 1, 8
_BEADS_IN_BRIEF = 10


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["heading"] = wording.heading
    templates.globals["plotly_script"] = plotly_script
    return templates


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(wording=wording, **values)


def _figures(results: ResultTables, full: bool) -> Iterator[tuple[BeadId | None, str, list[plots.Plot]]]:
    """Yield each figure's bead, name and plots. The scheme has no plots.

    The fitted beads come first, because only so many are drawn.
    """
    yield None, "drift", plots.drift(results.drift)
    if in_time := time_plots.time_course(results) if len(results.beads) > 1 or len(results.periods) else []:
        yield None, "time_course", in_time + time_plots.titration(results)
    if scheme.has_scheme(results.shared_states, results.shared_rates):
        yield None, "scheme", []
    if len(results.beads) > 1:
        if states := field_plots.states(results):
            yield None, "overview", states
        if others := [plot for maker in field_plots.BESIDE_THE_STATES for plot in maker(results)]:
            yield None, "field", others
    with_checks, with_trace = _BEADS_WITH_CHECKS, _BEADS_WITH_TRACE
    if len(results.beads) > with_trace and results.run["pooling"] == "joint" and not results.settings.figures:
        with_checks, with_trace = _SAMPLED_CHECKS, _SAMPLED_TRACES
    summary = results.summary[results.summary.status != "short"]
    beads = summary.sort_values("status", key=lambda status: status != "ok", kind="stable").bead.tolist()
    for rank, bead in enumerate(beads if full else beads[:with_trace]):
        view = results.bead(bead)
        if view.fit is None:
            rho = plots.Series(*plots.envelope(view.times_s[0], view.rho_nm[0], 400), plots.GREY)
            yield (
                bead,
                "trace",
                [plots.Plot("Distance from the anchor", "time (s)", plots.RHO, [rho]), *plots.scatter(view)],
            )
            continue
        yield bead, "trace", trace_figure(view)
        if rank < with_checks or full:
            yield bead, "checks", plots.scatter(view) + plots.model_checks(view) + plots.surface(view)
        extras = plots.change_curve(view) if results.settings.change_points else []
        if extras := extras + (plots.earlier_methods(view) if full else []):
            yield bead, "methods", extras


def _scheme_picture(results: ResultTables) -> str | None:
    if not scheme.has_scheme(results.shared_states, results.shared_rates):
        return None
    from . import draw  # Imported on use: matplotlib is slow to load.

    return draw.data_uri(draw.scheme_figure(results.shared_states, results.shared_rates))


def _save(
    shown: list[plots.Plot], results: ResultTables, bead: BeadId | None, name: str, folder: Path, suffix: str
) -> None:
    from . import draw

    if bead is not None:
        # An id is the user's text; where it is not a safe file name, its row number keeps the name unique.
        safe = re.sub(r"[^a-z0-9_-]", "_", str(bead).lower())[:40]
        row = "" if safe == str(bead) else f".{results.beads.bead.tolist().index(bead)}"
        name = f"bead_{safe}{row}_{name}"
    folder.mkdir(parents=True, exist_ok=True)
    figure = draw.panels(shown) if shown else draw.scheme_figure(results.shared_states, results.shared_rates)
    draw.save(figure, folder / f"{name}.{suffix}")


def write_figures(results: ResultTables, folder: Path, suffix: str, progress: Progress) -> None:
    for bead, name, shown in _figures(results, full=True):
        progress("Writing the figures", 0, 1)
        _save(shown, results, bead, name, folder, suffix)


def result_in_brief(results: ResultTables, title: str) -> str:
    """Make the HTML for a notebook."""
    return render(
        "result_brief.html",
        title=title,
        answer=Answer.of(results),
        caveats=notes.headline(results, "python"),
        beads=BeadLines(results).table(_BEADS_IN_BRIEF),
        n_more=len(results.beads) - _BEADS_IN_BRIEF,
    )


def _options(results: ResultTables) -> dict[str, Any]:
    """Give the settings with files by their names alone, since a report is passed on."""
    options = results.run["settings"]
    return options | {name: PureWindowsPath(file).name for name in FILE_OPTIONS if (file := options.get(name))}


def write_report(
    results: ResultTables, path: Path, figure_folder: Path | None = None, suffix: str | None = None
) -> None:
    images: dict[BeadId | None, dict[str, list[Chart]]] = {}
    for bead, name, shown in _figures(results, results.settings.full_report):
        images.setdefault(bead, {})[name] = charts(shown)
        if figure_folder and suffix:
            _save(shown, results, bead, name, figure_folder, suffix)
    rows = results.summary.head(_BEADS_LISTED).to_dict("records")
    shared_notes, own_notes = notes.shared_and_own(notes.by_bead(results), len(results.beads))
    for row in rows:
        row["images"] = images.get(row["bead"], {})
        row["cautions"] = own_notes.get(row["bead"], [])
        for name in ("states", "rates", "regimes", "components") if row["images"] else ():
            table = getattr(results, name)
            row[name] = table[table.bead == row["bead"]].to_dict("records") if len(table) else []
    abridged = any(
        row["status"] == "ok" and "checks" not in row["images"]
        for row in rows[_SAMPLED_CHECKS:]
        if row.get("verdict") not in NOT_FITTED
    )
    page = render(
        "analysis.html",
        results=results,
        options=_options(results),
        rows=rows,
        lines=BeadLines(results),
        facts=details.facts(results),
        pooled=wording.telling(results.population) if len(results.population) else [],
        answer=Answer.of(results),
        caveats=notes.headline(results),
        general=notes.general(results),
        shared_notes=shared_notes,
        drift=images[None]["drift"],
        overview=images[None].get("overview"),
        field=images[None].get("field"),
        time_course=images[None].get("time_course"),
        scheme=_scheme_picture(results),
        scheme_text=" ".join([scheme.CAPTION, *scheme.scheme_sentences(results.shared_states, results.shared_rates)]),
        abridged=abridged,
        methods=methods([results], titration_of(results.periods, results.settings.kd)),
    )
    path.write_text(page, encoding="utf-8")
