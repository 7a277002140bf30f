"""A result in the DHMM dock's words: its details, and a row for each bead."""

from dataclasses import replace

from ...analysis import Analysis
from ...messages.names import counted
from ...pipeline.edits import Edits
from ...raw_tracks import BeadId
from ...tables import details, notes, wording
from ...tables.bead_lines import BeadLines
from ..widgets.bead_table import BeadRow
from ..widgets.words import in_dock_words

_MOST_ROWS = 2000


def headings(analysis: Analysis | None) -> tuple[str, ...]:
    lifetimes = BeadLines(analysis).quantities if analysis else wording.PAPERS_LIFETIMES
    return ("Bead", "Status", "RMS (nm)", "Verdict", *map(wording.heading, lifetimes))


def all_details(analysis: Analysis) -> str:
    lines = [*details.all_numbers(analysis), "", *details.facts(analysis), "", wording.LIFETIME_LEGEND]
    return in_dock_words("\n".join(lines).strip())


def about_a_bead(analysis: Analysis, bead: BeadId) -> str:
    """Say what its row has no room for. Its warnings are listed with the others."""
    own, lines = analysis.summary[analysis.summary.bead == bead].iloc[0], BeadLines(analysis)
    cells = dict(zip(lines.headings, lines.cells(own), strict=True))
    parts = [f"Bead {cells['Bead']}:"]
    if cells["Time looped"]:
        parts.append(f"{counted(own.n_events, 'loop')}, looped {cells['Time looped']} of the time;")
    parts += [f"{cells['Left out']} left out.", own.reason]
    for regime in analysis.regimes[analysis.regimes.bead == bead].to_dict("records") if analysis.fitted else ():
        named = zip(wording.PAPERS_LIFETIMES, wording.lifetimes(regime), strict=True)
        lifetimes = ", ".join(f"{wording.QUANTITIES[name]} {value}" for name, value in named if value)
        parts.append(f"{regime['start_s']:.0f}-{regime['end_s']:.0f} s: {lifetimes}.")
    return in_dock_words(" ".join(filter(None, parts)))


def bead_rows(analysis: Analysis) -> list[BeadRow]:
    """A warning that many beads share marks none of them."""
    rows, all_notes, lines = [], notes.by_bead(analysis), BeadLines(analysis)
    own_notes = notes.shared_and_own(all_notes, len(analysis.beads))[1]
    for bead in analysis.summary.head(_MOST_ROWS).to_dict("records"):
        name, status, rms, verdict, _, looped, unlooped, *_ = lines.cells(bead)
        verdict += " (!)" * bool(own_notes.get(bead["bead"]) and verdict == "looping")
        keys = (bead["bead"], status, bead["rms_nm"], verdict, *(bead.get(name, 0) for name in lines.quantities))
        sentences = [bead["reason"], *(found.sentence("dock") for found in all_notes.get(bead["bead"], []))]
        tip, cells = " ".join(dict.fromkeys(sentences)).strip(), (name, status, rms, verdict, looped, unlooped)
        rows.append(BeadRow(bead["bead"], cells, keys, in_dock_words(tip), bead["status"] == "ok"))
    return rows


def as_edited(rows: list[BeadRow], fitted: Edits, now: Edits) -> list[BeadRow]:
    """Add the ticks that have changed since the fit, and the marks and notes of the review."""
    included = (set(now.include) - set(fitted.include)) | (set(fitted.exclude) - set(now.exclude))
    excluded = (set(now.exclude) - set(fitted.exclude)) | (set(fitted.include) - set(now.include))
    shown, own_notes = [], dict(now.note)
    for row in rows:
        bead, (name, status, rms, *of_the_fit) = str(row.bead), row.cells
        if bead in included | excluded:
            status, of_the_fit = "included" if bead in included else "excluded", ["...", "", ""]
            row = replace(row, included=bead in included)
        status += " \N{CHECK MARK}" * (bead in now.reviewed) + " \N{LOWER RIGHT PENCIL}" * (bead in own_notes)
        tip = f"{own_notes.get(bead, '')} {row.tip}".strip()
        shown.append(replace(row, cells=(name, status, rms, *of_the_fit), tip=tip))
    return shown
