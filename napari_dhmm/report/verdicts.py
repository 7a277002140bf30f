"""Whether a check passed. Each allows for chance, and for a small misfit, which a long real trace always shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..kinetics.summary.bead_fit import Fit
from ..kinetics.summary.checks import Comparison, ModelCheck
from ..messages.names import counted
from ..tables.result import BeadView
from ..traces.trace import Flag

_KOLMOGOROV_99 = 1.63  # Over the root of n: the gap between two cumulative distributions that chance seldom exceeds.
_STANDARD_ERRORS = 3
_SMALL_MISFIT, _SMALL_MISFIT_OF_SHARES = 0.1, 0.03
_FEWEST_DWELLS, _TOO_LENIENT = 5, 0.4


class Verdict(NamedTuple):
    """``passed`` is None where there is too little to judge by."""

    passed: bool | None
    reason: str


def _within(what: str, gap: float, allowed: float) -> Verdict:
    return Verdict(bool(gap <= allowed), f"{what} by {gap:.0%}; {allowed:.0%} is allowed.")


def of_the_distances(density: Comparison, n_independent: float) -> Verdict:
    gap = np.abs(np.cumsum(density.measured - density.modelled)).max() * (density.x[1] - density.x[0])
    allowed = _SMALL_MISFIT_OF_SHARES + _KOLMOGOROV_99 / np.sqrt(n_independent)
    return _within("The cumulative shares differ", gap, allowed)


def of_the_autocorrelation(curve: Comparison, n_independent: float) -> Verdict:
    gap = np.abs(curve.measured - curve.modelled).max() / curve.modelled[0]
    return _within("The curves differ", gap, _SMALL_MISFIT + _STANDARD_ERRORS / np.sqrt(n_independent))


def of_the_steps(check: ModelCheck) -> tuple[Verdict, Verdict]:
    """Of their mean and of their width, both as shares of the modelled width, over all states and distances."""
    counts, shifts, widths = [], [], []
    for measured, modelled in check.step_moments.values():
        along, across = measured.sd_along_nm / modelled.sd_along_nm, measured.sd_across_nm / modelled.sd_across_nm
        counts += list(measured.count)
        shifts += list(((measured.shift_nm - modelled.shift_nm) / modelled.sd_along_nm) ** 2)
        widths += list(((along - 1) ** 2 + (across - 1) ** 2) / 2)
    if not counts:
        return (Verdict(None, "There are too few steps."),) * 2
    allowed = _SMALL_MISFIT + 1 / np.sqrt(np.mean(counts))
    shift, width = (np.sqrt(np.average(squares, weights=counts)) for squares in (shifts, widths))
    return _within("In step widths, the means differ", shift, allowed), _within("The widths differ", width, allowed)


def of_the_dwells(check: ModelCheck) -> Verdict:
    """Of the state that fits worst. Decoding misses brief dwells, so the model counts from the briefest one seen."""
    judged = []
    for curve in check.survival.values():
        if (n := len(curve.x)) >= _FEWEST_DWELLS:
            gap = np.abs(curve.measured - 0.5 / n - curve.modelled / max(curve.modelled[0], 1e-12)).max()
            judged.append((gap, _SMALL_MISFIT + _KOLMOGOROV_99 / np.sqrt(n)))
    if not judged:
        return Verdict(None, f"No state has {_FEWEST_DWELLS} whole dwells.")
    gap, allowed = max(judged, key=lambda pair: pair[0] / pair[1])
    if gap <= allowed and allowed > _TOO_LENIENT:
        return Verdict(None, f"The shares differ by {gap:.0%}, but with so few dwells {allowed:.0%} could be chance.")
    return _within("The shares differ", gap, allowed)


def of_positions(view: BeadView) -> Verdict:
    if view.status != "ok":
        return Verdict(False, f"The bead's status is '{view.status.replace('_', ' ')}'.")
    if share := np.mean(view.flags == Flag.OFF_ANCHOR):
        return Verdict(False, f"For {share:.1%} of the time it is off its anchor. That was left out.")
    return Verdict(True, "The bead was accepted, and no time was found off its anchor.")


def of_screening(beads: pd.DataFrame) -> Verdict:
    """Stuck beads are no failed tethers: they serve as fiducials."""
    tethers = beads.status[~beads.status.isin(["stuck", "excluded"])]
    n_accepted = int((tethers == "ok").sum())
    reason = f"{n_accepted} of {counted(len(tethers), 'moving bead')} accepted; over half should be."
    return Verdict(2 * n_accepted > len(tethers), reason)


def of_changes(times_s: list[float]) -> Verdict:
    if not times_s:
        return Verdict(True, "The rates do not change by more than chance.")
    return Verdict(False, f"The rates change at about {', '.join(f'{time_s:.0f}' for time_s in times_s)} s.")


def of_the_doubled_step(fit: Fit, doubled: Fit) -> Verdict:
    pairs = ((doubled.tau_lf, fit.tau_lf_interval), (doubled.tau_lb, fit.tau_lb_interval))
    if any(np.isnan(value) for value, _ in pairs):
        return Verdict(None, "With every other point, a lifetime is only bounded.")
    if all(low <= value <= high for value, (low, high) in pairs):
        return Verdict(True, "Both lifetimes stay within their intervals.")
    return Verdict(False, "A lifetime leaves its interval, so it depends on the frame rate.")
