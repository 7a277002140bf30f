"""The two earlier methods that the paper compares with, and the DHMM at a doubled time step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Array, length, moving_mean, runs
from ...errors import DhmmError
from ..bead import Bead, deinterleave
from ..dataset import Dataset
from ..field import fit_field
from ..fit import as_fields
from ..inference.chains import Chains, best_rates
from ..inference.starts import first_kinetics
from ..model.emissions import Makeup
from ..model.step_models import Model
from ..pool import Options
from ..summary.bead_fit import Fit

WINDOWS_S = (0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
THINNINGS = (1, 2, 4, 8, 16, 32)


@dataclass(frozen=True)
class MethodComparison:
    """``threshold_s`` and ``hmm_s`` hold (unlooped, looped) lifetimes per window width and per thinned time step."""

    windows_s: Array
    threshold_s: Array
    intervals_s: Array
    hmm_s: Array
    doubled: Fit


def threshold_lifetimes(xy_nm: Array, dt_s: float, window_s: float, threshold_nm: float) -> Array:
    """Mean dwells of the windowed RMS above and below a threshold.

    The filter's dead time is half its window. As in the paper, only dwells over twice that are fitted, with
    an exponential, and missed events are not corrected for.
    """
    width = max(round(window_s / dt_s), 2)
    variance = moving_mean(length(xy_nm) ** 2, width) - sum(moving_mean(axis, width) ** 2 for axis in xy_nm.T)
    looped = variance[np.isfinite(variance)] < threshold_nm**2
    starts, stops = runs(looped)
    lasting = starts[stops - starts >= width / 2]
    # A crossing shorter than the dead time belongs to the dwell that it interrupts.
    begins = lasting[runs(looped[lasting])[0]]
    dwells, states = np.diff(begins)[1:], looped[begins[1:-1]]
    excess = [dwells[(states == state) & (dwells > width)] - width for state in (False, True)]
    return np.array([values.mean() * dt_s if len(values) > 1 else np.nan for values in excess])


def standard_hmm_lifetimes(xy_nm: Array, model: Model, looped_weights: Array, thinning: int) -> Array:
    """The paper's equations 3 and 4, which take positions as independent, on the thinned sub-series end to end."""
    rho = length(xy_nm[: len(xy_nm) // thinning * thinning]).reshape(-1, thinning).T.ravel()
    densities = []
    for state in model.states:
        edges, cumulative = state.equilibrium.rho_nm, state.equilibrium.cumulative
        densities.append(np.interp(rho, (edges[1:] + edges[:-1]) / 2, np.diff(cumulative) / np.diff(edges), right=0))
    unlooped, looped = densities[0] + 1e-9, looped_weights @ np.array(densities[1:]) + 1e-9
    densities_of_both = np.nan_to_num(np.array([unlooped, looped]), nan=1).astype(np.float32)
    dataset = Dataset((Bead("thinned", np.zeros((1, len(rho), 2)), model.dt_s * thinning),))
    chain = Chains.of(dataset, Makeup(), np.zeros(1, int), densities_of_both, gates=np.ones(len(rho), np.uint16))
    guess = first_kinetics(dataset, np.full(2, 0.5), openness=np.ones((2, 2)))
    return best_rates(dataset, guess, [chain])[0].kinetics.flows().mean_dwell_s


def compare_methods(xy_nm: ArrayLike, fit: Fit | None) -> MethodComparison:
    """Lifetimes of a looping trace by window and threshold, by the standard HMM, and by the DHMM at twice the step."""
    if fit is None or fit.model is None or fit.verdict != "looping":
        raise DhmmError("Methods can be compared only on a bead that loops.")
    dt_s = fit.model.dt_s
    xy = fit.as_modelled(as_fields(xy_nm, dt_s)[0])
    threshold_nm = float(fit.model.rms_nm[:2].mean())
    looped_weights = fit.occupancy[1:] / fit.occupancy[1:].sum()
    halves = Bead("halves", deinterleave(xy[None, : len(xy) // 2 * 2]), 2 * dt_s, kept=True)
    doubled = fit_field([halves], Options(len(fit.model.states), may_interleave=False)).beads[halves.name].combined
    return MethodComparison(
        np.array(WINDOWS_S),
        np.array([threshold_lifetimes(xy, dt_s, window_s, threshold_nm) for window_s in WINDOWS_S]),
        dt_s * np.array(THINNINGS),
        np.array([standard_hmm_lifetimes(xy, fit.model, looped_weights, thinning) for thinning in THINNINGS]),
        doubled,
    )
