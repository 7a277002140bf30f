"""Where loops end in a cut, that a bead leaves is evidence that it had looped, however briefly."""

from dataclasses import replace

from ...progress import Progress
from ..pool import Pool
from ..summary.loss import NAMES, are_cuts


def with_cuts(pool: Pool, progress: Progress) -> Pool:
    """Fitted again, with the last step of each lost bead weighted by the rates of loss from its states."""
    population = pool.population
    if not are_cuts(population.quantities):
        return pool
    dwell, share, unlooped = (population.quantities[name] for name in NAMES)
    # A rate that was measured as zero is taken at a fraction of its upper limit.
    ratio = share.value / dwell.value / max(unlooped.value, unlooped.high / 4)
    if not ratio > 1:
        return pool
    beads = [replace(one, loss_ratio=ratio) if one.bead.leaves else one for one in pool.pooled.beads]
    return Pool.of(replace(pool.pooled, beads=beads), progress)
