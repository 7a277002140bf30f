"""periods.csv and time_course.csv, and the titration that periods make when they are named by their concentrations."""

import numpy as np
import pandas as pd

from ..io.concentration import concentration_nm
from ..kinetics.summary.population import Population
from ..kinetics.summary.time_course import COLUMNS, time_course
from ..physics.titration import PROBABILITY, Titration, titration

_PERIOD_COLUMNS = ["period", "start_s", "end_s", "quantity", "value", "low", "high"]


def time_tables(population: Population | None) -> dict[str, pd.DataFrame]:
    """Where no bead could be fitted, both are empty."""
    rows = [
        (
            period.name,
            round(period.start_s, 3),
            round(period.end_s, 3),
            name,
            estimate.value,
            estimate.low,
            estimate.high,
        )
        for period in (population.periods if population else ())
        for name, estimate in period.population.quantities.items()
    ]
    course = time_course(population) if population else np.zeros((0, len(COLUMNS)))
    return {
        "periods": pd.DataFrame(rows, columns=_PERIOD_COLUMNS),
        "time_course": pd.DataFrame(course, columns=COLUMNS),
    }


def periods_as_conditions(periods: pd.DataFrame) -> pd.DataFrame:
    """One row for each, with the columns of a study's conditions.csv that a titration needs."""
    rows = periods[periods.quantity == PROBABILITY]
    names = {"period": "condition", "value": PROBABILITY, "low": f"{PROBABILITY}_low", "high": f"{PROBABILITY}_high"}
    return rows.rename(columns=names).assign(concentration_nm=rows.period.map(concentration_nm), construct="")


def titration_of(periods: pd.DataFrame, kd_nm: tuple[float, float] | None) -> Titration:
    return titration(periods_as_conditions(periods), kd_nm) if len(periods) else Titration()
