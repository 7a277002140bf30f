"""The recordings and the replicates of a condition that is fitted as one: each one's own result, and their scatter."""

from collections.abc import Sequence
from dataclasses import replace

from ..kinetics.field import FieldFit
from ..kinetics.summary.replicates import Quantities, of_the_replicates, replicate_names, with_replicates


def with_parts(
    fitted: FieldFit, beads: Sequence[Sequence[str]], named: Sequence[str]
) -> tuple[FieldFit, list[dict[str, Quantities]]]:
    """Widen the pooled result by the scatter between replicates.

    ``beads`` holds the names of each recording's beads, and ``named`` the replicate that the user gave it, if any.
    Also returns, for each recording, the result of the ``recording`` and of its ``replicate``.
    """
    if (pool := fitted.pool) is None or fitted.population is None:
        return fitted, [{} for _ in beads]
    replicates = replicate_names(named, [str(at) for at in range(len(beads))], [len(own) for own in beads])
    by_replicate: dict[str, tuple[str, ...]] = {}
    for own, replicate in zip(beads, replicates, strict=True):
        if replicate:
            by_replicate[replicate] = (*by_replicate.get(replicate, ()), *own)
    results = {names: pool.quantities_of(set(names)) for names in {*map(tuple, beads), *by_replicate.values()}}
    of_replicates = [results[names] for names in by_replicate.values() if results[names]]
    population = with_replicates(fitted.population, of_replicates) if of_replicates else fitted.population
    said = of_the_replicates(of_replicates, named=any(named))
    parts: list[dict[str, Quantities]] = [
        {"recording": results[tuple(own)], "replicate": results[by_replicate[replicate]] if replicate else {}}
        for own, replicate in zip(beads, replicates, strict=True)
    ]
    return replace(fitted, population=replace(population, diagnostics=(*population.diagnostics, *said))), parts
