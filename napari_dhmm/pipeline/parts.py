"""The recordings and the replicates of a condition that is fitted as one: each one's own result, and their scatter."""

from collections.abc import Sequence
from dataclasses import replace

from ..kinetics.field import FieldFit
from ..kinetics.summary.diagnostics import of_kinds_of_dwell
from ..kinetics.summary.replicates import Quantities, replicate_names, with_replicates
from ..messages.diagnostics import Diagnostic
from .split_recordings import Joined, Member


def with_parts(
    fitted: FieldFit, members: Sequence[Member], together: Joined
) -> tuple[FieldFit, list[dict[str, Quantities]]]:
    """Widen the pooled result by the scatter between replicates. Recordings of one field of view count as one.

    Also returns, for each recording, the result of the ``recording`` and of its ``replicate``.
    """
    if (pool := fitted.pool) is None or fitted.population is None:
        return fitted, [{} for _ in members]
    beads = [[together.name_of(bead.name) for bead in member.beads] for member in members]
    named, fields = [member.replicate for member in members], [str(field) for field in together.fields]
    replicates = replicate_names(named, fields, [len(names) for names in beads])
    by_replicate: dict[str, tuple[str, ...]] = {}
    for own, replicate in zip(beads, replicates, strict=True):
        if replicate:
            by_replicate[replicate] = (*by_replicate.get(replicate, ()), *own)
    results = {names: pool.quantities_of(set(names)) for names in {*map(tuple, beads), *by_replicate.values()}}
    of_replicates = [results[names] for names in by_replicate.values() if results[names]]
    population = with_replicates(fitted.population, of_replicates) if of_replicates else fitted.population
    said = [found for found in population.diagnostics if found.code != "not_exponential"]
    if len(said) < len(population.diagnostics):  # Its intervals have been widened.
        said += of_kinds_of_dwell(population)
    if len(of_replicates) > 1:
        units = "replicates" if any(named) else "recordings"
        said.append(Diagnostic("over_replicates", {"n": len(of_replicates), "units": units}))
    if n_repeated := len(beads) - len(set(fields)):
        said.append(Diagnostic("recorded_again", {"n": n_repeated}))
    parts: list[dict[str, Quantities]] = [
        {"recording": results[tuple(names)], "replicate": results[by_replicate[replicate]] if replicate else {}}
        for names, replicate in zip(beads, replicates, strict=True)
    ]
    return replace(fitted, population=replace(population, diagnostics=tuple(said))), parts
