"""population.csv, and the tables of what beads share."""

from dataclasses import asdict, replace
from itertools import permutations

import pandas as pd

from ..kinetics.population import Pooled, free_energy_kt, pool_fractions, pool_lifetimes, share_of_beads
from ..kinetics.summary.population import Population
from .kinetics_tables import COMPONENT_COLUMNS, component_row, headlines
from .ruler import Ruler

_RATE_COLUMNS = ["from_state", "to_state", "rate_per_s", "rate_low_per_s", "rate_high_per_s"]


def joint_tables(population: Population, ruler: Ruler | None = None) -> dict[str, pd.DataFrame]:
    states, rates = range(len(population.occupancy)), population.rates_per_s
    shared_states = {
        "state": states,
        "rms_nm": population.model.rms_nm,
        "occupancy": population.occupancy,
        "mean_dwell_s": population.mean_dwell_s,
    }
    if ruler:
        n_beads = population.quantities["looping_probability"].n_beads
        shared_states |= ruler.lengths(population.model, population.seen_s * population.occupancy, n_beads).to_dict(
            "list"
        )
    moves = [] if rates is None else [(old, new, *rates[:, old, new]) for old, new in permutations(states, 2)]
    return {
        "population": _as_table(population.quantities),
        "shared_states": pd.DataFrame(shared_states),
        "shared_rates": pd.DataFrame(moves, columns=_RATE_COLUMNS),
        "shared_components": pd.DataFrame(map(component_row, population.components), columns=list(COMPONENT_COLUMNS)),
    }


def separate_tables(tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Beads that were fitted one by one share no states, unless there is only one of them."""
    beads = headlines(tables["kinetics"])
    rows = slice(None if len(beads) == 1 else 0)
    return {
        "population": separate_population(beads),
        "shared_states": tables["states"].drop(columns="bead")[rows],
        "shared_rates": tables["rates"].drop(columns="bead")[rows],
        "shared_components": tables["components"].drop(columns="bead")[rows],
    }


def separate_population(beads: pd.DataFrame) -> pd.DataFrame:
    """From the combined rows of beads fitted one by one. Only those that were seen to loop count as active."""
    beads = beads[beads.verdict != "too_short"]
    still, active = beads[beads.verdict == "no_transitions"], beads[beads.looped_fraction > 0]

    def lifetime(name: str, factor: "pd.Series | float" = 1.0) -> Pooled:
        columns = beads[[f"{name}_s", f"{name}_low_s", f"{name}_high_s"]].mul(factor, axis=0)
        pooled = pool_lifetimes(*columns.to_numpy(float).T)
        # A bead that never switched contradicts the others if its bound lies beyond their interval.
        contradicted = bool((still[f"{name}_low_s"] > pooled.high).any())
        return replace(pooled, heterogeneous=pooled.heterogeneous or contradicted)

    def probability(among: pd.DataFrame) -> Pooled:
        return pool_fractions(*among[["looped_fraction", "n_events"]].to_numpy(float).T)

    return _as_table(
        {
            "tau_lf_s": lifetime("tau_lf"),
            "tau_lb_s": lifetime("tau_lb"),
            "looping_probability": probability(beads),
            "free_energy_kt": free_energy_kt(probability(beads)),
            "mean_unlooped_dwell_s": lifetime("tau_lf", beads.mean_unlooped_dwell_s / beads.tau_lf_s),
            "active_fraction": share_of_beads(len(active), len(beads)) if len(active) else Pooled(),
            "looping_probability_active": probability(active),
        }
    )


def _as_table(quantities: dict[str, Pooled]) -> pd.DataFrame:
    return pd.DataFrame([{"quantity": name, **asdict(value)} for name, value in quantities.items()])
