"""Where loops end in a cut, that a bead leaves is evidence that it had looped, however briefly."""

from dataclasses import replace

from ...messages.diagnostics import has
from ...progress import Progress
from ..pool import Pool


def with_cuts(pool: Pool, progress: Progress) -> Pool:
    """Fitted again, with the last step of each lost bead weighted by the rates of loss from its states."""
    population = pool.population
    if not has(population.diagnostics, "loops_end_in_loss"):
        return pool
    share, dwell, unlooped = (
        population.quantities[name]
        for name in ("loops_ending_in_loss", "mean_looped_dwell_s", "loss_rate_unlooped_per_s")
    )
    # A rate that was measured as zero is taken at a fraction of its upper limit.
    ratio = share.value / dwell.value / max(unlooped.value, unlooped.high / 4)
    if not ratio > 1:
        return pool
    beads = [replace(one, loss_ratio=ratio) if one.bead.leaves else one for one in pool.pooled.beads]
    return Pool.of(replace(pool.pooled, beads=beads), progress)
