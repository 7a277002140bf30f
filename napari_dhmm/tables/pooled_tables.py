"""population.csv, and the tables of what beads share."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from itertools import permutations

import pandas as pd

from ..kinetics.summary.lifetimes import Pooled
from ..kinetics.summary.population import Population
from ..physics.ruler import Ruler
from .kinetics_tables import COMPONENT_COLUMNS, component_row, headlines
from .separate_pooling import pool_separately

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
    shared_rates = pd.DataFrame(moves, columns=_RATE_COLUMNS)
    if population.required is not None:
        shared_rates["required"] = population.required[shared_rates.from_state, shared_rates.to_state]
    return {
        "population": as_table(population.quantities),
        "shared_states": pd.DataFrame(shared_states),
        "shared_rates": shared_rates,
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
    return as_table(pool_separately(beads))


def own_population(parts: Mapping[str, Mapping[str, Pooled]]) -> pd.DataFrame:
    """What a recording gives by itself, and what its replicate does, where population.csv is its whole condition's."""
    tables = [as_table(quantities).assign(of=name) for name, quantities in parts.items() if quantities]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["quantity", "of"])


def quantities_in(table: pd.DataFrame) -> dict[str, Pooled]:
    return {row["quantity"]: Pooled(*(row[own.name] for own in fields(Pooled))) for row in table.to_dict("records")}


def as_table(quantities: Mapping[str, Pooled]) -> pd.DataFrame:
    return pd.DataFrame([{"quantity": name, **asdict(value)} for name, value in quantities.items()])
