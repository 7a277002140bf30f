"""recovery.csv, and its sentence for a paper's methods."""

from dataclasses import dataclass

import pandas as pd

from ..messages.names import counted
from ..messages.numbers import number

COLUMNS = ["true_lifetime_s", "share_found", "median_lifetime_s", "coverage"]
_MOSTLY = 0.75


@dataclass(frozen=True)
class Recovery:
    """What the fit made of known loops in a recording's own noise.

    Attributes
    ----------
    table
        It has a row for each true lifetime, which was fitted ``n_runs`` times.
    depth
        The share by which the loops shorten the range. It is assumed unless it ``was_measured``.
    between_s
        The mean unlooped dwell, for loops that are briefer than that. Otherwise it is their own lifetime.
    in_controls
        Whether the noise is that of the controls, and not of the unlooped time.
    """

    table: pd.DataFrame
    n_runs: int
    n_beads: int
    depth: float
    was_measured: bool
    between_s: float
    in_controls: bool

    @property
    def sentence(self) -> str:
        lifetimes_s, depth = self.table.true_lifetime_s, "the measured" if self.was_measured else "an assumed"
        noise = f"{'protein-free' if self.in_controls else 'unlooped'} motion of {counted(self.n_beads, 'bead')}"
        return (
            f"To test the analysis, simulated loops that shorten the RMS by {depth} {self.depth:.0%}, with lifetimes "
            f"of {lifetimes_s.min():g} to {lifetimes_s.max():g} s and on average at least {self.between_s:g} s apart, "
            f"were put into the recorded {noise} and fitted as the data were, {counted(self.n_runs, 'time')} each. "
            f"{self.finding}"
        )

    @property
    def finding(self) -> str:
        table = self.table
        n_found = (table.share_found * self.n_runs).round()
        if not n_found.any():
            return "No run gave a lifetime."
        covered = (
            f"95% intervals held the truth in {(n_found * table.coverage).sum():.0f} of the {n_found.sum():.0f} runs"
        )
        found = table[table.share_found >= _MOSTLY]
        if not len(found):
            return f"No lifetime was found in most of its runs; {covered} that gave one."
        errors = found.median_lifetime_s / found.true_lifetime_s - 1
        missed = table[(table.share_found < _MOSTLY) & (table.true_lifetime_s > found.true_lifetime_s.min())]
        but = f" (but for {', '.join(map(number, missed.true_lifetime_s))} s)" if len(missed) else ""
        return (
            f"Lifetimes from {found.true_lifetime_s.min():g} s on{but} were found in at least three runs of four, with "
            f"median errors of {errors.min():+.0%} to {errors.max():+.0%}; {covered} that gave a lifetime."
        )
