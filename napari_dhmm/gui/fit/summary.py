"""A result in the DHMM dock's words: all its numbers, and a row for each bead."""

from dataclasses import replace

from ...analysis import Analysis
from ...messages.names import capitalised, counted, state_name
from ...pipeline.edits import Edits
from ...raw_tracks import BeadId
from ...tables import notes, wording
from ..widgets.bead_table import BeadRow
from ..widgets.words import in_dock_words

HEADINGS = ("Bead", "Status", "RMS (nm)", "Verdict", *wording.LIFETIME_HEADINGS)
_MOST_ROWS = 2000


def all_numbers(analysis: Analysis) -> list[str]:
    lines, n_states = wording.period_sentences(analysis.periods), len(analysis.shared_states)
    for row in wording.telling(analysis.population) if len(analysis.population) else ():
        differ = f"; the beads differ {wording.spread(row)} (SD)" if row.heterogeneous and wording.spread(row) else ""
        value = wording.with_interval(row.value, row.low, row.high)
        lines.append(f"{capitalised(wording.QUANTITIES[row.quantity])}: {value}{differ}")
    for own in analysis.shared_rates.to_dict("records"):
        old, new = (state_name(own[end], n_states) for end in ("from_state", "to_state"))
        lines.append(f"Rate from {old} to {new} (1/s): {wording.rate(own)}")
    for own in analysis.shared_components.to_dict("records"):
        _, lifetime, share, evidence = wording.component_cells(own)
        name = state_name(own["state"], n_states)
        lines.append(f"A kind of dwell when {name} (s): {lifetime}, a share of {share}; {evidence} evidence")
    lines += ["", wording.LIFETIME_LEGEND, *filter(None, [wording.fields_sentence(analysis.kinetics)])]
    if reading := analysis.run["found"].get("columns_read"):
        lines.append(f"Read {reading}")
    return [in_dock_words(line) for line in lines]


def about_a_bead(analysis: Analysis, bead: BeadId) -> str:
    """What its row has no room for. Its warnings are listed with the others."""
    own = analysis.summary[analysis.summary.bead == bead].iloc[0]
    cells, parts = dict(zip(wording.SUMMARY_HEADINGS, wording.summary_cells(own), strict=True)), [f"Bead {bead}:"]
    if cells["States"]:
        parts.append(f"{counted(own.n_events, 'loop')}, looped {cells['Time looped']} of the time;")
    parts += [f"{cells['Left out']} left out.", own.reason]
    for regime in analysis.regimes[analysis.regimes.bead == bead].to_dict("records") if analysis.fitted else ():
        named = zip(wording.LIFETIME_HEADINGS, wording.lifetimes(regime), strict=True)
        lifetimes = ", ".join(f"{name.lower()} {value}" for name, value in named if value)
        parts.append(f"{regime['start_s']:.0f}-{regime['end_s']:.0f} s: {lifetimes}.")
    return in_dock_words(" ".join(filter(None, parts)))


def bead_rows(analysis: Analysis) -> list[BeadRow]:
    """A warning that many beads share marks none of them."""
    rows, all_notes = [], notes.by_bead(analysis)
    own_notes = notes.shared_and_own(all_notes, len(analysis.beads))[1]
    for bead in analysis.summary.head(_MOST_ROWS).to_dict("records"):
        name, status, rms, verdict, _, looped, unlooped, *_ = wording.summary_cells(bead)
        verdict += " (!)" * bool(own_notes.get(bead["bead"]) and verdict == "looping")
        lifetimes_s = bead.get("tau_lb_s", 0), bead.get("mean_unlooped_dwell_s", 0)
        keys = (bead["bead"], status, bead["rms_nm"], verdict, *lifetimes_s)
        tip = " ".join([bead["reason"], *(found.sentence("dock") for found in all_notes.get(bead["bead"], []))]).strip()
        cells = name, status, rms, verdict, looped, unlooped
        rows.append(BeadRow(bead["bead"], cells, keys, in_dock_words(tip), bead["status"] == "ok"))
    return rows


def as_edited(rows: list[BeadRow], fitted: Edits, now: Edits) -> list[BeadRow]:
    """With the ticks that have changed since the fit."""
    included = (set(now.include) - set(fitted.include)) | (set(fitted.exclude) - set(now.exclude))
    excluded = (set(now.exclude) - set(fitted.exclude)) | (set(fitted.include) - set(now.include))
    shown = []
    for row in rows:
        if (name := str(row.bead)) in included | excluded:
            status = "included" if name in included else "excluded"
            row = replace(row, cells=(name, status, row.cells[2], "...", "", ""), included=name in included)
        shown.append(row)
    return shown
