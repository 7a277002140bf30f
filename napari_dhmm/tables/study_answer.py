"""A study's conditions and their states as people read them, in the dock, the report and the terminal."""

import numpy as np
import pandas as pd

from ..messages.names import counted
from . import wording
from .answer import Table, state_table
from .study_tables import StudyTables, as_shown


def quantities(study: StudyTables) -> list[str]:
    """Name the columns of conditions.csv that make the answer."""
    return [*study.lifetimes, wording.SHOWN_PROBABILITY] if (study.beads.verdict == "looping").any() else []


def conditions_table(study: StudyTables) -> Table:
    names = quantities(study)
    table = [["Condition", "Beads that loop", *map(wording.heading, names), "RMS (nm)"]]
    for row in as_shown(study.conditions).to_dict("records"):
        numbers = ([row.get(f"{name}{part}", np.nan) for part in ("", "_low", "_high")] for name in (*names, "rms_nm"))
        table.append(
            [row["condition"], beads_that_loop(study, row), *(wording.with_interval(*three) for three in numbers)]
        )
    return table


def as_sentences(study: StudyTables) -> list[str]:
    """Say each row of the table of conditions in a sentence for a paper."""
    headings, *rows = conditions_table(study)
    sentences = []
    for condition, n_looping, *cells in rows:
        clauses = [_as_a_clause(heading, cell) for heading, cell in zip(headings[2:-1], cells, strict=False) if cell]
        sentences.append(f"In '{condition}', " + "; ".join([f"{n_looping} beads looped", *clauses]) + ".")
    return sentences


def _as_a_clause(heading: str, cell: str) -> str:
    name = heading.removesuffix(" (s)")
    unit = "" if name == heading else " s"
    value, bracket, interval = cell.partition(" (")
    return f"the {name.lower()} was {value}{unit}{bracket}{interval}"


def beads_that_loop(study: StudyTables, row: dict) -> str:
    """Count them for a row of conditions.csv or of replicates.csv. Earlier formats have the count by bead only."""
    n_looping = row.get("beads_that_loop", np.nan)
    if np.isnan(n_looping):
        beads = study.accepted[study.accepted.condition == row["condition"]]
        beads = beads[beads.replicate == row["replicate"]] if "replicate" in row else beads
        n_looping = min((beads.verdict == "looping").sum(), row["n_beads"])
    return f"{n_looping:.0f} of {row['n_beads']:.0f}"


def means_table(study: StudyTables) -> Table:
    """Give the plain mean over beads of each quantity of the answer, with its standard error."""
    names, lines = quantities(study), []
    for row in study.conditions.to_dict("records"):
        means = (
            pd.Series({part: row.get(f"{name}_{part}", 0) for part in ("bead_mean", "bead_sem", "n_averaged")})
            for name in names
        )
        if any(cells := [wording.over_beads(mean.fillna(0)) for mean in means]):
            lines.append([row["condition"], *cells])
    return [["Mean \N{PLUS-MINUS SIGN} SEM", *map(wording.heading, names)], *lines] if lines else []


def states_table(study: StudyTables) -> Table:
    """List each condition's levels, with the shares of the beads that can loop."""
    states, headings, lines = study.shared.get("shared_states", pd.DataFrame(columns=["condition"])), [], []
    for row in as_shown(study.conditions).to_dict("records"):
        if len(own := states[states.condition == row["condition"]]):
            probability = pd.Series({"value": row[wording.SHOWN_PROBABILITY], "low": 0.0})
            headings, *cells = state_table(own, {wording.SHOWN_PROBABILITY: probability}, len(own))
            lines += [[row["condition"], *line] for line in cells]
    return [["Condition", *headings], *lines] if lines else []


def remarks(study: StudyTables) -> list[str]:
    whose = "The numbers are those of the beads that can loop." if quantities(study) else "No bead was seen to loop."
    found = [whose, "Brackets are 95% intervals."]
    if quantities(study) and (study.conditions.get("beads_that_loop", pd.Series()) == 0).any():
        found.append("Where no bead looped, there is no loop lifetime to give or to compare.")
    if n_junk := int((study.beads.status == "junk").sum()):
        found.append(f"{counted(n_junk, 'junk tether')} {'is' if n_junk == 1 else 'are'} not counted.")
    if len(dead_times_s := study.conditions.get("dead_time_s", pd.Series()).dropna()):
        dead_time = f"a dead time of {dead_times_s.max():g} s"
        if study.lifetimes == wording.RESOLVED_DWELLS:
            found.append(f"Many dwells are too brief to see, so those under {dead_time} are merged.")
        else:
            found.append(f"conditions.csv also has the resolved dwells, for {dead_time}.")
    return found
