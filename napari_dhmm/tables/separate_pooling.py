"""Pooled quantities of beads that were fitted one by one."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from ..arrays import Array
from ..kinetics.evidence import Z_95
from ..kinetics.summary.bead_fit import NOT_FITTED
from ..kinetics.summary.lifetimes import Pooled
from ..kinetics.summary.population import mean_fraction, quantities, t_multiplier
from ..kinetics.summary.replicates import differ, random_effects


def pool_separately(beads: pd.DataFrame) -> dict[str, Pooled]:
    """From their combined rows of kinetics.csv. Only those that were seen to loop count as active."""
    beads = beads[~beads.verdict.isin(NOT_FITTED)]
    still, active = beads[beads.verdict == "no_transitions"], beads[beads.looped_fraction > 0]

    def lifetime(name: str, factor: "pd.Series | float" = 1.0) -> Pooled:
        columns = beads[[f"{name}_s", f"{name}_low_s", f"{name}_high_s"]].mul(factor, axis=0)
        pooled = pool_lifetimes(*columns.to_numpy(float).T)
        # A bead that never switched contradicts the others if its bound lies beyond their interval.
        contradicted = bool((still[f"{name}_low_s"] > pooled.high).any())
        return replace(pooled, heterogeneous=pooled.heterogeneous or contradicted)

    def probability(among: pd.DataFrame) -> Pooled:
        return mean_fraction(*among[["looped_fraction", "n_events"]].to_numpy(float).T)

    lifetimes = [
        lifetime("tau_lf"),
        lifetime("tau_lb"),
        lifetime("tau_lf", beads.mean_unlooped_dwell_s / beads.tau_lf_s),
    ]
    if len(active) and len(still) == len(beads):  # Without a switch, shorter DNA looks the same.
        return quantities([Pooled()] * 3, Pooled(n_beads=len(beads)), Pooled(), Pooled())
    share = _share_of_beads(len(active), len(beads)) if len(active) else Pooled()
    return quantities(lifetimes, probability(beads), share, probability(active))


def pool_lifetimes(tau_s: Array, low_s: Array, high_s: Array) -> Pooled:
    """Random-effects mean of ln tau (DerSimonian and Laird) over the beads whose lifetime is measured."""
    use = np.isfinite(tau_s)
    if (n := int(use.sum())) < 2:
        return Pooled(tau_s[use][0], low_s[use][0], high_s[use][0], np.nan, 1) if n else Pooled()
    values = np.log(tau_s[use])
    variances = (np.log(high_s[use] / low_s[use]) / (2 * Z_95)) ** 2
    mean, variance, between = random_effects(values, variances)
    margin = t_multiplier(n, between / (n * variance)) * np.sqrt(variance)
    value, low, high = np.exp([mean, mean - margin, mean + margin])
    return Pooled(value, low, high, float(np.sqrt(between)), n, differ(values, variances))


def _share_of_beads(count: int, n_beads: int) -> Pooled:
    """With the exact binomial interval."""
    low = betaincinv(count, n_beads - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, n_beads - count, 0.975) if count < n_beads else 1.0
    return Pooled(count / n_beads, float(low), float(high), n_beads=n_beads)
