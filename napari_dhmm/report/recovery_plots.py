"""The plots of a recovery test, as plain data."""

from ..tables.recovery import Recovery
from .plots import GREY, INK, STATE_COLOURS, Plot, Series

_TRUE = "true loop lifetime (s)"


def recovery_plots(recovery: Recovery) -> list[Plot]:
    table = recovery.table
    true_s, found, median_s, coverage = table.to_numpy(float).T
    lifetimes = [
        Series(true_s[[0, -1]], true_s[[0, -1]], GREY, "dashed", "truth"),
        Series(true_s, median_s, STATE_COLOURS[1], "squares", "median of the fits"),
    ]
    shares = [
        Series(true_s, found, INK),
        Series(true_s, found, INK, "points", "give a lifetime"),
        Series(true_s, coverage, STATE_COLOURS[1], "rings", "of those, hold the truth"),
    ]
    return [
        Plot("Lifetimes recovered", _TRUE, "fitted (s)", lifetimes, log_x=True, log_y=True, table=table),
        Plot("Runs", _TRUE, "share", shares, log_x=True, table=table, y_range=(-0.05, 1.1)),
    ]
