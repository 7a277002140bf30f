"""A result's diagnostics: gathering them, and saying once what holds for many beads."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from ..kinetics.field import MIN_DURATION_S
from ..kinetics.summary.population import Population
from ..messages.diagnostics import Diagnostic, Interface
from ..physics.ruler import Ruler
from ..raw_tracks import BeadId
from ..traces.trace import FOUND_BY_THE_FIT
from .kinetics_tables import FittedBead
from .result import ResultTables

_MUCH_LEFT_OUT = 0.2
_MANY_BEADS, _BEADS_NAMED = 3, 8

ByBead = Mapping[BeadId, list[Diagnostic]]


def of_the_fit(
    fits: list[FittedBead], population: Population | None, tables: dict[str, pd.DataFrame]
) -> Iterator[Diagnostic]:
    beads = tables["beads"].set_index("bead")
    if not fits:
        yield _why_nothing_was_fitted(beads)
    n_mismatched = sum(found.code == "model_mismatch" for fit in fits for found in fit.result.combined.diagnostics)
    if n_mismatched > (len(fits) / 2 if population else 0):
        yield Diagnostic("most_beads_mismatch", {"n": n_mismatched, "n_fitted": len(fits)})
    if population:
        yield from population.diagnostics
    for kind in (*FOUND_BY_THE_FIT, "noisy"):
        shares = beads[f"{kind}_fraction"]
        yield from (Diagnostic(kind, {"share": share}).of_bead(bead) for bead, share in shares[shares > 0].items())
    left_out = beads[["stuck_fraction", "outlier_fraction", "lost_fraction"]].sum(axis=1).to_dict()
    for fit in fits:
        bead = fit.trace.track.bead
        yield from (found.of_bead(bead) for found in _of_a_bead(fit, left_out[bead]))


def _of_a_bead(fit: FittedBead, left_out: float) -> Iterator[Diagnostic]:
    yield from fit.result.combined.diagnostics
    if fit.result.outlier:
        yield fit.result.outlier
    if left_out > _MUCH_LEFT_OUT:
        yield Diagnostic("much_left_out", {"share": left_out})


def beyond_the_ruler(states: pd.DataFrame, ruler: Ruler) -> Iterator[Diagnostic]:
    if n_beyond := states.length_bp.isna().sum():
        low_nm, high_nm = ruler.reach_nm
        values = {"n": n_beyond, "n_states": len(states), "low_nm": low_nm, "high_nm": high_nm}
        yield Diagnostic("beyond_the_ruler", values)


def _why_nothing_was_fitted(beads: pd.DataFrame) -> Diagnostic:
    if (beads.status == "short").all():
        return Diagnostic("too_short", {"seen_s": round(beads.usable_s.max(), 1), "needed_s": MIN_DURATION_S})
    counts = [f"{count} {status}" for status, count in beads.status.value_counts().items()]
    return Diagnostic("nothing_fitted", {"counts": counts, "reason": beads.reason.iloc[0]})


def in_headline(results: ResultTables) -> list[Diagnostic]:
    """What changes the meaning of the result's numbers. A bead's own count where that bead is the whole result."""
    in_pool = results.summary.bead[results.summary.pooled.eq(True)] if "pooled" in results.summary else []
    speakers = [None, *map(str, in_pool)] if len(in_pool) == 1 and results.population.n_beads.max() == 1 else [None]
    said = [found for found in results.diagnostics if found.in_headline and found.bead in speakers]
    return sorted(said, key=lambda found: found.rank)


def headline(results: ResultTables, interface: Interface = "command") -> list[str]:
    return [found.sentence(interface) for found in in_headline(results)]


def by_bead(results: ResultTables) -> dict[BeadId, list[Diagnostic]]:
    """Collect each bead's warnings, but for those that stand in the headline."""
    return _by_bead(_beside_the_headline(results), results)


def _by_bead(diagnostics: list[Diagnostic], results: ResultTables) -> dict[BeadId, list[Diagnostic]]:
    ids, notes = {str(bead): bead for bead in results.beads.bead.tolist()}, defaultdict(list)
    for found in diagnostics:
        if found.bead in ids:
            notes[ids[found.bead]].append(found)
    return notes


def general(results: ResultTables, interface: Interface = "command") -> list[str]:
    return [found.sentence(interface) for found in _beside_the_headline(results) if found.bead is None]


def _beside_the_headline(results: ResultTables) -> list[Diagnostic]:
    said = in_headline(results)
    return [found for found in results.diagnostics if found not in said and not found.is_a_fact]


def facts(results: ResultTables) -> list[str]:
    """Word the diagnostics that are no warnings."""
    found = [one for one in results.diagnostics if one.is_a_fact]
    of_the_whole = [one.sentence() for one in found if one.bead is None]
    return of_the_whole + grouped(_by_bead(found, results), len(results.beads))


def _kind_of(found: Diagnostic) -> str:
    """Diagnostics are of one kind if they differ only in their numbers."""
    words = [value for value in found.values.values() if isinstance(value, str)]
    return found.code + re.sub(r"\d+(\.\d+)?", "#", " ".join(words))


def shared_and_own(
    notes: ByBead, n_beads: int, interface: Interface = "command"
) -> tuple[list[str], dict[BeadId, list[str]]]:
    """One line for each kind of note that many beads have, and what then remains for each bead."""
    kinds: dict[str, dict[BeadId, str]] = defaultdict(dict)
    for bead, diagnostics in notes.items():
        for found in diagnostics:
            kinds[_kind_of(found)].setdefault(bead, found.sentence(interface))
    many = {kind: texts for kind, texts in kinds.items() if _is_many(len(texts), n_beads)}
    own = {
        bead: [found.sentence(interface) for found in diagnostics if _kind_of(found) not in many]
        for bead, diagnostics in notes.items()
    }
    return [_said_once(texts, n_beads) for texts in many.values()], own


@dataclass(frozen=True)
class Notice:
    """One warning as the dock lists it. ``source`` is its diagnostic, or the first of those that it stands for."""

    text: str
    source: Diagnostic
    bead: BeadId | None


def gravest_first(results: ResultTables, interface: Interface) -> list[Notice]:
    """List every warning, with one that holds for many beads said once."""
    ids = {str(bead): bead for bead in results.beads.bead.tolist()}
    kinds: dict[str, list[Diagnostic]] = defaultdict(list)
    notices, said = [], in_headline(results)
    for found in (one for one in results.diagnostics if not one.is_a_fact):
        if found.bead in ids and found not in said and len(ids) > 1:
            kinds[_kind_of(found)].append(found)
        else:
            notices.append(Notice(found.sentence(interface), found, ids.get(str(found.bead))))
    for kind in kinds.values():
        texts = {ids[str(found.bead)]: found.sentence(interface) for found in kind}
        if _is_many(len(texts), len(ids)):
            notices.append(Notice(_said_once(texts, len(ids)), kind[0], next(iter(texts))))
        else:
            notices += [Notice(found.line(interface), found, ids[str(found.bead)]) for found in kind]

    def gravity(notice: Notice) -> tuple[bool, bool, int]:
        of_one_among_many = notice.source.bead is not None and len(ids) > 1
        return not notice.source.is_grave, of_one_among_many, notice.source.rank

    return sorted(notices, key=gravity)


def _is_many(n: int, n_beads: int) -> bool:
    return n >= min(_MANY_BEADS, max(n_beads, 2))


def _said_once(texts: dict[BeadId, str], n_beads: int) -> str:
    beads = [str(bead) for bead in texts]
    named = ", ".join(beads[:_BEADS_NAMED] + ["..."] * (len(beads) > _BEADS_NAMED))
    who = f"All {n_beads} beads" if len(beads) == n_beads else f"{len(beads)} beads ({named})"
    example = "" if len(set(texts.values())) == 1 else f", with the figures of bead {beads[0]}"
    return f"{who}{example}: {next(iter(texts.values()))}"


def grouped(notes: ByBead, n_beads: int) -> list[str]:
    shared, own = shared_and_own(notes, n_beads)
    return shared + [f"Bead {bead}: " * (n_beads > 1) + text for bead, texts in own.items() for text in texts]


def condensed(results: ResultTables) -> list[str]:
    """List every warning beside the headline, with one that holds for many beads said once."""
    return general(results) + grouped(by_bead(results), len(results.beads))
