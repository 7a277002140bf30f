"""Any of a report's plots by its name, on a user's matplotlib Axes."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import DhmmError
from ..raw_tracks import BeadId
from ..tables.result import ResultTables
from . import draw, field_plots, plots, scheme, time_plots
from .plots import Plot
from .trace import WINDOW_S, Windowed

Painter = Callable[[Any], None]


def key(title: str) -> str:
    """A plot's title as a name, such as 'mean_step'."""
    return "_".join(re.findall(r"[a-z0-9]+", title.partition(",")[0].lower()))


def painters(found: Iterable[Plot]) -> dict[str, Painter]:
    return {key(plot.title): partial(draw.on_axes, plot=plot) for plot in found}


def of_a_result(results: ResultTables, bead: BeadId | None) -> dict[str, Painter]:
    """Those of all beads, or those of one."""
    if bead is not None:
        view = results.bead(bead)
        makers = [plots.scatter, plots.model_checks, plots.surface]
        makers += [plots.change_curve] * results.settings.change_points
        makers += [plots.earlier_methods] * results.settings.full_report
        trace = replace(Windowed.of(view).plot(view, WINDOW_S), title="Trace")
        return painters([trace, *(plot for maker in makers for plot in maker(view))])
    of_the_field = (field_plots.states, *field_plots.BESIDE_THE_STATES, time_plots.time_course, time_plots.titration)
    own = painters([*plots.drift(results.drift), *(plot for maker in of_the_field for plot in maker(results))])
    if scheme.has_scheme(results.shared_states, results.shared_rates):
        own["scheme"] = partial(scheme.draw_scheme, states=results.shared_states, rates=results.shared_rates)
    return own


def paint(choices: Mapping[str, Painter], name: str, axes: Any, hint: str = "") -> Any:
    """Without ``axes``, on those of a new pyplot figure."""
    if name not in choices:
        raise DhmmError(f"There is no plot {name!r} here. There are: {', '.join(choices)}.{hint}")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure(layout="constrained").add_subplot()
    choices[name](axes)
    return axes
