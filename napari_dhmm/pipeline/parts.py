"""The recordings and the replicates of a condition that is fitted as one: each one's own result, and their scatter."""

from collections.abc import Sequence
from dataclasses import replace

from ..kinetics.field import FieldFit
from ..kinetics.summary.replicates import Quantities, of_the_recordings, of_the_replicates, with_replicates


def with_parts(
    fitted: FieldFit, beads: Sequence[Sequence[str]], replicates: Sequence[str]
) -> tuple[FieldFit, list[dict[str, Quantities]]]:
    """``beads`` and ``replicates`` hold the names of each recording's. Also returns, for each recording, the result of
    the ``recording`` and of its ``replicate``.
    """
    if fitted.population is None:
        return fitted, [{} for _ in beads]
    pool, population = fitted.pools[0], fitted.population
    by_replicate: dict[str, tuple[str, ...]] = {}
    for own, replicate in zip(beads, replicates, strict=True):
        by_replicate[replicate] = (*by_replicate.get(replicate, ()), *own)
    if not any(replicates):
        by_replicate.clear()
    results = {names: pool.quantities_of(set(names)) for names in {*map(tuple, beads), *by_replicate.values()}}
    of_replicates = [found for names in by_replicate.values() if (found := results[names])]
    if of_replicates:
        population, said = with_replicates(population, of_replicates), of_the_replicates(of_replicates)
    else:
        said = of_the_recordings([found for own in beads if (found := results[tuple(own)])])
    parts: list[dict[str, Quantities]] = [
        {"recording": results[tuple(own)], "replicate": results.get(by_replicate.get(replicate, ()), {})}
        for own, replicate in zip(beads, replicates, strict=True)
    ]
    return replace(fitted, population=replace(population, diagnostics=(*population.diagnostics, *said))), parts
