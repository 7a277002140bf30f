"""What a result found, in one form for a lone bead and for a field. The dock, the report and the terminal show it."""

from dataclasses import dataclass, field

import pandas as pd

from ..messages.diagnostics import has
from ..messages.names import PROBABILITY, capitalised, counted
from . import notes, wording
from .result import ResultTables

Table = list[list[str]]  # The first row holds the headings.
# What the verdict adds, for these diagnostics.
_QUALIFICATIONS = {
    "But the step model does not fit the other beads.": {"most_beads_mismatch"},
    "But two readings fit.": {
        "two_readings",
        "may_be_openings",
        "may_be_disturbances",
        "levels_unsure",
        "shortened_or_two_loops",
    },
    "The tethers are shorter than their controls.": {"shorter_throughout"},
    "The range changes steadily.": {"steady_changes"},
}
_LOPSIDED = 1.5  # The ratio of an interval's two sides that a reader would wonder about.


@dataclass(frozen=True)
class Answer:
    """``lifetimes`` has a row for each period. ``remarks`` say what the numbers rest on, and how to read them."""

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
        remarks = [_basis(results, beads)]
        if not len(results.periods):  # These speak of the pooled numbers, in whose place the periods stand.
            remarks += [_why_lopsided(results.population), _spread(results.population)]
        return cls(
            _verdict(results, beads),
            _beside_its_own(lifetime_table(results.population, results.periods), results),
            state_table(results.shared_states),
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
    parts = [_who_loops(n_looping, len(beads), len(results.shared_states))]
    speakers = {None, *map(str, beads.bead)}
    of_these_beads = (found for found in results.diagnostics if found.bead in speakers)
    if not n_looping and has(of_these_beads, "weak_state"):
        parts.append("But there is weak evidence for another state.")
    if (changes := wording.by_quantity(results.population).get("changes_in_time")) and changes.value > 0:
        parts.append("The kinetics change in time.")
    codes = {found.code for found in notes.in_headline(results)}
    return " ".join(parts + [words for words, own in _QUALIFICATIONS.items() if codes & own])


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


def _basis(results: ResultTables, beads: pd.DataFrame) -> str:
    own = f"{counted(len(beads), 'bead')} and {counted(beads.n_events.sum(), 'loop')}"
    if (group := results.run.get("group")) and len(group["inputs"]) > 1:
        own = f"{results.population.n_beads.max():.0f} beads in {len(group['inputs'])} recordings; this one has {own}"
    n_out = len(results.beads) - len(beads)
    out = f" {counted(n_out, 'more bead')} {'is' if n_out == 1 else 'are'} not counted." if n_out else ""
    return f"From {own}.{out} Brackets are 95% intervals."


def _why_lopsided(population: pd.DataFrame) -> str:
    rows = wording.by_quantity(population)
    probability, active = rows.get("looping_probability"), rows.get("active_fraction")
    if not (probability and active and active.n_beads > 1 and active.low < 0.9):
        return ""
    if not probability.value - probability.low > _LOPSIDED * (probability.high - probability.value):
        return ""
    return (
        f"That of the {PROBABILITY} reaches far down because, from so few beads, up to {1 - active.low:.0%} of "
        "such tethers might never loop."
    )


def _spread(population: pd.DataFrame) -> str:
    rows = wording.by_quantity(population)
    differ = [
        f"{wording.spread(rows[name])} in {wording.QUANTITIES[name].removesuffix(' (s)')}"
        for name in wording.MAIN_QUANTITIES[:2]
        if name in rows and wording.spread(rows[name])
    ]
    return f"The beads differ {' and '.join(differ)} (SD)." if differ else ""


def lifetime_table(population: pd.DataFrame, periods: pd.DataFrame) -> Table:
    """The periods' own numbers stand in place of their average."""
    if not len(population):
        return []
    names = wording.main_quantities(population)
    headings = [capitalised(wording.QUANTITIES[name]) for name in names]

    def cells(quantities: pd.DataFrame) -> list[str]:
        rows = wording.by_quantity(quantities)
        return [wording.with_interval(rows[name].value, rows[name].low, rows[name].high) for name in names]

    if not len(periods):
        return [headings, cells(population)] if any(cells(population)) else []
    table = [["Period", *headings]]
    for (start_s, name), own in periods.groupby(["start_s", "period"]):
        row = cells(own)
        if wording.by_quantity(own)["looping_probability"].value == 0:
            row[0] = row[0] or "no loops"
        table.append([f"{name}, {start_s:.0f}-{own.end_s.iloc[0]:.0f} s", *row])
    return table


def _beside_its_own(table: Table, results: ResultTables) -> Table:
    """In a study the pooled numbers are those of a whole condition, and the recording's own come before them."""
    own = results.own_population
    if not table or not len(own := own[own.of == "recording"] if len(own) else own):
        return table
    rows = wording.by_quantity(own)
    cells = [
        wording.with_interval(rows[name].value, rows[name].low, rows[name].high)
        for name in wording.main_quantities(results.population)
    ]
    if len(results.periods):
        return [
            table[0],
            ["This recording, all periods", *cells],
            *([f"Its whole condition: {name}", *rest] for name, *rest in table[1:]),
        ]
    return [["", *table[0]], ["This recording", *cells], ["Its whole condition", *table[1]]]


def state_table(states: pd.DataFrame) -> Table:
    if not len(states):
        return []
    n_states = int(states.state.max()) + 1
    rows = [wording.state_cells(row, n_states) for row in states.to_dict("records")]
    return [wording.state_headings(states.columns), *rows]
