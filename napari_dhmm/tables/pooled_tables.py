"""population.csv, and the tables of what beads share."""

from collections.abc import Mapping
from dataclasses import asdict
from itertools import permutations

import pandas as pd

from ..kinetics.summary.estimates import Estimate
from ..kinetics.summary.population import QUANTITIES, Population
from ..physics.ruler import Ruler
from .kinetics_tables import COMPONENT_COLUMNS, component_row

_RATE_COLUMNS = ["from_state", "to_state", "rate_per_s", "rate_low_per_s", "rate_high_per_s"]


def pooled_tables(population: Population | None, ruler: Ruler | None = None) -> dict[str, pd.DataFrame]:
    """Where no bead could be fitted, they are empty."""
    if population is None:
        return {
            "population": as_table(dict.fromkeys(QUANTITIES, Estimate())),
            "shared_states": pd.DataFrame(columns=["state", "rms_nm", "occupancy", "mean_dwell_s"]),
            "shared_rates": pd.DataFrame(columns=_RATE_COLUMNS),
            "shared_components": pd.DataFrame(columns=list(COMPONENT_COLUMNS)),
        }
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
    shared_rates = pd.DataFrame(moves, columns=_RATE_COLUMNS)
    if population.required is not None:
        shared_rates["required"] = population.required[shared_rates.from_state, shared_rates.to_state]
    return {
        "population": as_table(population.quantities),
        "shared_states": pd.DataFrame(shared_states),
        "shared_rates": shared_rates,
        "shared_components": pd.DataFrame(map(component_row, population.components), columns=list(COMPONENT_COLUMNS)),
    }


def own_population(parts: Mapping[str, Mapping[str, Estimate]]) -> pd.DataFrame:
    """What a recording gives by itself, and what its replicate does, where population.csv is its whole condition's."""
    tables = [as_table(quantities).assign(of=name) for name, quantities in parts.items() if quantities]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["quantity", "of"])


def as_table(quantities: Mapping[str, Estimate]) -> pd.DataFrame:
    return pd.DataFrame([{"quantity": name, **asdict(value)} for name, value in quantities.items()])
