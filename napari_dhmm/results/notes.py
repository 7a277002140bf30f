"""What a result warns of, and how to say it once where it holds for many beads."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..kinetics.artefacts.search import OFF_ANCHOR, SWAY
from ..kinetics.summary.population import Population
from ..raw_tracks import BeadId
from .kinetics_tables import FittedBead
from .ruler import Ruler
from .tables import ResultTables

_MUCH_LEFT_OUT = 0.2
_MANY_BEADS, _BEADS_NAMED = 3, 8


def fit_warnings(
    fits: list[FittedBead], population: Population | None, group: dict[str, Any] | None, tables: dict[str, pd.DataFrame]
) -> list[str]:
    beads = tables["beads"].set_index("bead")
    warnings = [] if fits else [_why_nothing_was_fitted(beads)]
    if population:
        warnings += population.warnings
        if group and len(group["inputs"]) > 1:
            warnings.append(
                f"The {len(group['inputs'])} recordings of the condition '{group['label']}' were fitted together. "
                "The pooled values are those of all their beads."
            )
    elif tables["population"].heterogeneous.any():
        warnings.append(
            "The beads do not share one kinetics, so the pooled values describe none of them. Look at each bead."
        )
    left_out = beads[["stuck_fraction", "outlier_fraction", "lost_fraction"]].sum(axis=1).to_dict()
    for text, shares in ((OFF_ANCHOR, beads.off_anchor_fraction), (SWAY, beads.sway_fraction)):
        warnings += [
            f"Bead {bead}: {text} That {share:.1%} of its time was left out; --keep-states {bead} counts it."
            for bead, share in shares[shares > 0].items()
        ]
    for fit in fits:
        bead = fit.trace.track.bead
        warnings += [f"Bead {bead}: {text}" for text in _bead_warnings(fit, left_out[bead])]
    return warnings


def beyond_the_ruler(states: pd.DataFrame, ruler: Ruler) -> list[str]:
    if not (n_beyond := states.length_bp.isna().sum()):
        return []
    low_nm, high_nm = ruler.reach_nm
    return [
        f"{n_beyond} of the beads' {len(states)} states lie outside the ruler ({low_nm:.0f} to {high_nm:.0f} nm RMS), "
        "so they have no length and give no loop size. Add shorter or longer DNAs to it."
    ]


def _why_nothing_was_fitted(beads: pd.DataFrame) -> str:
    if (beads.status == "short").all():
        return (
            f"The recording is too short to fit: {beads.usable_s.max():.1f} s are usable. Record a minute at the least."
        )
    counts = ", ".join(f"{count} {status}" for status, count in beads.status.value_counts().items())
    return f"No bead could be fitted ({counts}). {beads.reason.iloc[0]} Use --include to overrule the screening."


def _bead_warnings(fit: FittedBead, left_out: float) -> list[str]:
    warnings = list(fit.result.combined.warnings)
    if fit.result.apart:
        warnings.append("It was set apart, and is not in the pooled result.")
    if fit.result.p_active < 0.5:
        warnings.append("It did not loop in a time in which the others would have, so it counts as inactive.")
    if left_out > _MUCH_LEFT_OUT:
        warnings.append(f"{left_out:.0%} of its points were left out as stuck, outlying or lost. Look at its trace.")
    if fit.changes:
        warnings.append(
            f"Its kinetics change {len(fit.changes)} time(s); use the lifetimes of each regime, not their average."
        )
    return warnings


def kind_of(text: str) -> str:
    """Notes that differ only in their numbers are of one kind."""
    return re.sub(r"\d+(\.\d+)?", "#", text)


def by_bead(results: ResultTables) -> dict[BeadId, list[str]]:
    ids = {f"Bead {bead}: ": bead for bead in results.beads.bead.tolist()}
    notes: dict[BeadId, list[str]] = defaultdict(list)
    for text in results.warnings:
        for colon in re.finditer(": ", text):  # An id may hold a colon itself.
            if text[: colon.end()] in ids:
                notes[ids[text[: colon.end()]]].append(text[colon.end() :])
                break
    return notes


def shared_and_own(notes: Mapping[BeadId, list[str]], n_beads: int) -> tuple[list[str], dict[BeadId, list[str]]]:
    """One line for each kind of note that many beads have, and what then remains for each bead."""
    kinds: dict[str, dict[BeadId, str]] = defaultdict(dict)
    for bead, texts in notes.items():
        for text in texts:
            kinds[kind_of(text)].setdefault(bead, text)
    many = {kind: texts for kind, texts in kinds.items() if len(texts) >= min(_MANY_BEADS, max(n_beads, 2))}
    own = {bead: [text for text in texts if kind_of(text) not in many] for bead, texts in notes.items()}
    return [_said_once(texts, n_beads) for texts in many.values()], own


def _said_once(texts: dict[BeadId, str], n_beads: int) -> str:
    beads = [str(bead) for bead in texts]
    named = ", ".join(beads[:_BEADS_NAMED] + ["..."] * (len(beads) > _BEADS_NAMED))
    who = f"All {n_beads} beads" if len(beads) == n_beads else f"{len(beads)} beads ({named})"
    example = "" if len(set(texts.values())) == 1 else f", with the figures of bead {beads[0]}"
    return f"{who}{example}: {next(iter(texts.values()))}"


def grouped(notes: Mapping[BeadId, list[str]], n_beads: int) -> list[str]:
    shared, own = shared_and_own(notes, n_beads)
    return shared + [f"Bead {bead}: {text}" for bead, texts in own.items() for text in texts]


def general(results: ResultTables) -> list[str]:
    return [text for text in results.warnings if not text.startswith("Bead ")]


def condensed(results: ResultTables) -> list[str]:
    """Every warning, with one that holds for many beads said once."""
    return general(results) + grouped(by_bead(results), len(results.beads))
