"""What a result found, in one form for a lone bead and for a field. The dock, the report and the terminal show it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..messages.diagnostics import has
from ..messages.names import counted
from . import notes, wording
from .result import ResultTables

Table = list[list[str]]  # The first row holds the headings.
Rows = Mapping[str, Any]  # Those of population.csv, by their quantity.
# What the verdict adds, for these diagnostics.
_QUALIFICATIONS = {
    "But the step model does not fit the other beads.": {"most_beads_mismatch"},
    "But two readings fit.": {
        "two_readings",
        "may_be_openings",
        "may_be_disturbances",
        "levels_unsure",
    },
    "The tethers are shorter than their controls.": {"shorter_throughout"},
    "The range changes steadily.": {"steady_changes"},
}


@dataclass(frozen=True)
class Answer:
    """The ``lifetimes``, their probability and the shares of the ``states`` are all of the beads that can loop.

    ``remarks`` say what the numbers rest on, and how to read them.
    """

    verdict: str
    lifetimes: Table = field(default_factory=list)
    states: Table = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, results: ResultTables) -> "Answer":
        if not results.fitted:
            return cls(f"Tracked {counted(len(results.beads), 'bead')}. Nothing has been fitted yet.")
        summary = results.summary
        beads = summary[summary.pooled.eq(True)] if "pooled" in summary else summary[summary.n_states > 0]
        if not len(beads):
            return cls("No bead could be fitted.")
        pooled, own = wording.by_quantity(results.population), _of_the_recording(results, beads)
        lifetimes, states = lifetime_table(results.population, results.periods, own), results.shared_states
        if own:
            states = _states_of(beads, results)
        remarks = [_basis(results, beads, pooled), dead_time(pooled), _what_would_show(results, beads)]
        return cls(
            _verdict(results, beads),
            lifetimes,
            state_table(states, own or pooled, results.n_states),
            [*filter(None, remarks), *wording.titration_lines(results.titration)],
        )

    def lines(self) -> list[str]:
        """For a terminal."""
        return [self.verdict, *aligned(self.lifetimes), *aligned(self.states), *self.remarks]


def aligned(table: Table) -> list[str]:
    """Without the columns that are empty."""
    columns = [column for column in zip(*table, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]


def _verdict(results: ResultTables, beads: pd.DataFrame) -> str:
    n_looping = int((beads.verdict == "looping").sum())
    parts = [
        _who_loops(n_looping, len(beads), int(results.states.state[results.states.bead.isin(beads.bead)].nunique()))
    ]
    speakers = {None, *map(str, beads.bead)}
    of_these_beads = (found for found in results.diagnostics if found.bead in speakers)
    if not n_looping and has(of_these_beads, "weak_state"):
        parts.append("But there is weak evidence for another state.")
    if (changes := wording.by_quantity(results.population).get("changes_in_time")) and changes.value > 0:
        parts.append("The kinetics change in time.")
    codes = {found.code for found in notes.in_headline(results)}
    return " ".join(parts + [words for words, its_codes in _QUALIFICATIONS.items() if codes & its_codes])


def _who_loops(n_looping: int, n_beads: int, n_states: int) -> str:
    if not n_looping:
        return "The bead was not seen to switch." if n_beads == 1 else f"None of {n_beads} beads was seen to switch."
    if n_beads == 1:
        who = "The bead loops"
    elif n_looping == n_beads:
        who = "Both beads loop" if n_beads == 2 else f"All {n_beads} beads loop"
    else:
        who = f"{n_looping} of {n_beads} beads loop{'s' * (n_looping == 1)}"
    return f"{who}, with {n_states} states." if n_states > 1 else f"{who}."


def _basis(results: ResultTables, beads: pd.DataFrame, pooled: Rows) -> str:
    sentences = [f"From {counted(len(beads), 'bead')} and {counted(beads.n_events.sum(), 'loop')}."]
    n_junk = int((results.beads.status == "junk").sum())
    left_out = {"junk tether": n_junk, "more bead": len(results.beads) - len(beads) - n_junk}
    if counts := " and ".join(counted(n, noun) for noun, n in left_out.items() if n):
        sentences.append(f"{counts} {'is' if sum(left_out.values()) == 1 else 'are'} not counted.")
    n_beads, n_active = (
        pooled["looping_probability"].n_beads,
        wording.shown_row(pooled, wording.SHOWN_PROBABILITY).n_beads,
    )
    if (group := results.run.get("group")) and len(group["inputs"]) > 1:
        looping = f", of which {pooled['beads_that_loop'].value:.0f} loop" if "beads_that_loop" in pooled else ""
        sentences.append(f"Its condition has {n_beads} beads in {len(group['inputs'])} recordings{looping}.")
    if n_active < n_beads:
        sentences.append(f"The numbers are those of the {counted(n_active, 'bead')} that can loop.")
    return " ".join([*sentences, "Brackets are 95% intervals."])


def dead_time(pooled: Rows) -> str:
    """Say why the resolved dwells lead, and what they are, if they do."""
    if wording.leading_lifetimes(pooled) != wording.RESOLVED_DWELLS:
        return ""
    return (
        f"Many dwells are too brief to see, so those under a dead time of {pooled['dead_time_s'].value:g} s are merged."
    )


def _what_would_show(results: ResultTables, beads: pd.DataFrame) -> str:
    """Where no bead switches, the bounds hold only for such dwells."""
    if (beads.verdict == "looping").any() or "briefest_loop_s" not in beads or beads.briefest_loop_s.isna().all():
        return ""
    depth, briefest_s = beads.loop_depth.median(), wording.number(beads.briefest_loop_s.median())
    settings = results.settings
    is_known = settings.control or settings.protein_added or settings.model or len(results.shared_states) > 1
    return (
        f"A dwell that changes the range by {depth:.0%} would have shown if it lasted over {briefest_s} s."
        + " The one state is taken as unlooped; a control would tell." * (not is_known)
    )


def _of_the_recording(results: ResultTables, beads: pd.DataFrame) -> Rows:
    """In a study the pooled numbers are those of a whole condition. Give the recording's own, which lead.

    Those of a recording with one bead are that bead's, so that it has no second lifetime beside its own line.
    """
    own = results.own_population
    if not len(own) or len(results.run["group"]["inputs"]) == 1 or not len(own := own[own.of == "recording"]):
        return {}
    rows = wording.by_quantity(own)
    if len(beads) == 1:
        for quantity in rows.keys() & {*wording.PAPERS_LIFETIMES, *wording.RESOLVED_DWELLS}:
            value, low, high = wording.own_lifetime(beads.iloc[0], quantity)
            rows[quantity] = SimpleNamespace(value=value, low=low, high=high)
    return rows


def _states_of(beads: pd.DataFrame, results: ResultTables) -> pd.DataFrame:
    """Average the states of these beads, each by the share of the time that it has there."""
    states = results.states[results.states.bead.isin(beads.bead)]
    shares = states.occupancy.groupby(states.state).sum()
    columns = states.filter(regex="_(nm|bp)$").astype(float)
    means = columns.mul(states.occupancy, axis=0).groupby(states.state).sum(min_count=1).div(shares, axis=0)
    return means.assign(occupancy=shares / len(beads)).reset_index()


def lifetime_table(population: pd.DataFrame, periods: pd.DataFrame, own: Rows | None = None) -> Table:
    """The periods' own numbers stand in place of their average. In a study, the recording's ``own`` come first."""
    if not (pooled := wording.by_quantity(population)):
        return []
    names = wording.main_quantities(pooled)

    def cells(rows: Rows) -> list[str]:
        return [wording.shown(rows, name) for name in names]

    lines = {"This recording" + ", all periods" * bool(len(periods)): cells(own)} if own else {}
    for (start_s, name), of_the_period in periods.groupby(["start_s", "period"]) if len(periods) else ():
        rows, span = wording.by_quantity(of_the_period), f"{start_s:.0f}-{of_the_period.end_s.iloc[0]:.0f} s"
        first, *others = cells(rows)
        if not first and rows["looping_probability"].value == 0:
            first = "no loops"
        elif not (first or any(others)):
            first = "no numbers"
        lines["Its condition: " * bool(own) + f"{name}, {span}"] = [first, *others]
    if not len(periods):
        lines["Its condition" if own else "All beads"] = cells(pooled)
        lines["Mean \N{PLUS-MINUS SIGN} SEM"] = [wording.over_beads(wording.shown_row(pooled, name)) for name in names]
    table = [[label, *line] for label, line in lines.items() if any(line)]
    headings = ["Period" if len(periods) and not own else "", *map(wording.heading, names)]
    if len(table) == 1 and not len(periods):
        return [headings[1:], table[0][1:]]
    return [headings, *table] if table else []


def state_table(states: pd.DataFrame, rows: Rows, n_states: int) -> Table:
    """The shares are scaled to the probability that is shown beside them."""
    if not len(states):
        return []
    is_looped, looped = states.state > 0, wording.shown_row(rows, wording.SHOWN_PROBABILITY).value
    among_the_loops = states.occupancy / max(states.occupancy[is_looped].sum(), 1e-9)
    if (is_looped.any() and not is_looped.all()) or np.isnan(looped):
        states = states.assign(occupancy=np.where(is_looped, looped * among_the_loops, 1 - looped))
    return [
        wording.state_headings(states.columns),
        *(wording.state_cells(row, n_states) for row in states.to_dict("records")),
    ]
