"""Every view of a result: its name, its caption, and how it is made."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from ...analysis import Analysis
from ...messages.names import LOOP_LIFETIME, PROBABILITY, UNLOOPED_LIFETIME, capitalised
from ...raw_tracks import BeadId
from ...report import field_plots, plots, time_plots
from ...report.plots import Plot, Series
from ...report.recovery_plots import recovery_plots
from ...tables.recovery import Recovery
from ...tables.result import BeadView

_NO_LOOPS = "This needs a fitted bead that loops."
_POINTS_AND_LINES = "Points are measured, lines are the model."


@dataclass
class Made:
    """Keeps a result's plots, since some take a while and one maker makes several. A bead's last until the next's."""

    analysis: Analysis
    recovery: Recovery | None = None
    _of_all: dict[field_plots.FieldMaker, list[Plot]] = field(default_factory=dict)
    _of_one: dict[tuple[BeadId, plots.Maker], list[Plot]] = field(default_factory=dict)

    def of_all(self, maker: field_plots.FieldMaker) -> list[Plot]:
        if maker not in self._of_all:
            self._of_all[maker] = maker(self.analysis)
        return self._of_all[maker]

    def of_one(self, maker: plots.Maker, bead: BeadId) -> list[Plot]:
        if (found := self._of_one.get((bead, maker))) is None:
            found = maker(self.analysis.bead(bead))
            self._of_one = {key: view for key, view in self._of_one.items() if key[0] == bead} | {(bead, maker): found}
        return found


@dataclass(frozen=True)
class AllBeads:
    """``own`` marks the selected bead, in a plot that has no point or row for it."""

    name: str
    caption: str
    maker: field_plots.FieldMaker
    index: int = 0
    otherwise: str = "There is nothing to draw for these beads."
    own: Callable[[Analysis, BeadId, Plot], list[Series]] | None = None

    def plot(self, made: Made, bead: BeadId) -> Plot | str:
        if self.index >= len(found := made.of_all(self.maker)):
            return self.otherwise
        if len(made.analysis.beads) == 1:
            return found[self.index]
        plot = found[self.index].with_selected(bead)
        return replace(plot, series=plot.series + self.own(made.analysis, bead, plot)) if self.own else plot


@dataclass(frozen=True)
class OneBead:
    name: str
    caption: str
    maker: plots.Maker
    index: int = 0
    otherwise: str = _NO_LOOPS

    def plot(self, made: Made, bead: BeadId) -> Plot | str:
        found = made.of_one(self.maker, bead)
        return found[self.index] if self.index < len(found) else self.otherwise


@dataclass(frozen=True)
class Drift:
    name: str = "Drift"
    caption: str = "Drift (nm) that was removed"

    def plot(self, made: Made, bead: BeadId) -> Plot | str:
        table = made.analysis.drift
        own = table[table.bead == bead] if "bead" in table else table
        return plots.drift(own)[0] if len(own) else "No drift was removed from this bead."


@dataclass(frozen=True)
class Recovered:
    name: str
    caption: str
    index: int

    def plot(self, made: Made, bead: BeadId) -> Plot | str:
        return recovery_plots(made.recovery)[self.index] if made.recovery else "Press 'Test recovery' first."


View = AllBeads | OneBead | Drift | Recovered


def _posterior(view: BeadView) -> list[Plot]:
    return [Plot("", "time (s)", "chance of a loop", [Series(view.times_s[0], view.p_looped[0])])] if view.fit else []


def _check(name: str, caption: str, index: int) -> OneBead:
    return OneBead(name, f"{caption} {_POINTS_AND_LINES}", plots.model_checks, index, "This needs a fitted bead.")


RECOVERY = "Recovery: lifetimes"
_NO_TITRATION = "This needs periods that are named by their concentrations."
_NO_COURSE = "A time course needs loops, in a joint fit."
IN_TIME: tuple[View, ...] = (
    OneBead("Certainty", "Chance that the selected bead is looped", _posterior, 0, "This needs a fitted bead."),
    AllBeads("All beads", "State of each bead", field_plots.states),
    AllBeads("Time course", f"{capitalised(PROBABILITY)}, with 95% intervals", time_plots.time_course, 0, _NO_COURSE),
    AllBeads("Rates", "Rates (1/s), with 95% intervals", time_plots.time_course, 1, _NO_COURSE),
    Drift(),
)
RESULTS: tuple[View, ...] = (
    AllBeads(
        "RMS histogram",
        "Each state is a peak, unless its dwells are briefer than the window.",
        field_plots.rms_histogram,
        own=lambda analysis, bead, _: field_plots.own_rms_histogram(analysis, bead),
    ),
    AllBeads(
        "Against the controls",
        "Each bead's RMS over that of its own control, so that beads of unequal size have their peaks together.",
        field_plots.relative_rms_histogram,
        otherwise="This needs a control without protein.",
    ),
    AllBeads(capitalised(LOOP_LIFETIME), "Each bead's own, around the pooled one.", field_plots.looped_lifetimes),
    AllBeads(capitalised(UNLOOPED_LIFETIME), "Each bead's own, around the pooled one.", field_plots.unlooped_lifetimes),
    AllBeads(
        "Dwells",
        "Decoded dwells (points) and the fit. Decoding misses the briefest.",
        field_plots.dwell_histograms,
        own=field_plots.own_dwells,
    ),
    AllBeads("Loss of tethers", "The share of beads that have not left.", time_plots.survival, 0, "No bead left."),
    AllBeads("Titration", "The periods' looping probabilities.", time_plots.titration, 0, _NO_TITRATION),
    OneBead(
        "Likelihood surface",
        "Lifetimes inside the contour fit this bead nearly as well as the best.",
        plots.surface,
        otherwise="This needs a looping bead with two states of one lifetime each.",
    ),
    OneBead("Threshold method", "The older method depends on its window; ours is dashed.", plots.earlier_methods, 0),
    OneBead("Standard HMM", "A model without diffusion depends on the step; ours is dashed.", plots.earlier_methods, 1),
)
CHECKS: tuple[View, ...] = (
    _check("Radial distribution", "Distance from the anchor.", 0),
    _check("Autocorrelation", "How fast positions decorrelate.", 1),
    _check("Mean step", "The pull of the tether.", 2),
    _check("Step width", "The scatter of the steps.", 3),
    OneBead("Dwell survival", f"How long dwells last. {_POINTS_AND_LINES}", plots.model_checks, 4),
    OneBead("Positions", "A single tether gives a round cloud about its anchor in every state.", plots.scatter),
    OneBead("Steady rates", "How much better the trace fits if its rates change once.", plots.tested_change_curve),
    OneBead("Doubled time step", "Using every other point should not change the lifetimes.", plots.earlier_methods, 2),
    AllBeads("Screening", "Single tethers are alike and round. Drag a line to set a limit.", field_plots.screening),
    Recovered(RECOVERY, "Fits of known loops in this recording's own noise.", 0),
    Recovered("Recovery: runs", "How often they gave a lifetime, and held the true one.", 1),
)
