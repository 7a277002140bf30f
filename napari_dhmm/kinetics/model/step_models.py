"""A set of step models for one time step, and its file."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from .paper_step import BEAUSANG_LOOPED, BEAUSANG_UNLOOPED, PaperStep
from .priors import outlier_density_of_a_given_model
from .steps import StepModel
from .wall_step import WallStep

FORMAT_VERSION = 1
MAX_STATES = 4
PRESET = "beausang2007"


@dataclass(frozen=True)
class Model:
    """Step models from the longest tether to the shortest, valid at ``dt_s`` only."""

    dt_s: float
    states: tuple[StepModel, ...]
    source: str = "learned"

    @cached_property
    def tables(self) -> Array:
        return np.stack([state.table for state in self.states])

    @property
    def floor(self) -> float:
        return outlier_density_of_a_given_model(self.states[0].rho_max_nm)

    @property
    def rms_nm(self) -> Array:
        return np.array([state.equilibrium.rms_nm for state in self.states])

    @property
    def lag_one_correlations(self) -> Array:
        return np.array([state.equilibrium.lag_one_correlation for state in self.states])

    @cached_property
    def gates_nm(self) -> Array:
        """The radius inside which each state can form from a longer one."""
        return np.minimum.accumulate([np.inf, *(state.rho_max_nm for state in self.states[1:])])

    @cached_property
    def openness(self) -> Array:
        """[i, j]: the share of its time that state i spends where state j can form."""
        gates = self.gates_nm
        shares = [[state.equilibrium.fraction_inside(gate) for gate in gates] for state in self.states]
        return np.where(np.triu(np.ones((len(gates),) * 2, bool), 1), shares, 1.0)

    @property
    def correlation_time_s(self) -> float:
        return self.states[0].equilibrium.correlation_time_s(self.dt_s)

    def require_time_step(self, dt_s: float) -> None:
        if not math.isclose(dt_s, self.dt_s, rel_tol=0.01):
            raise DhmmError(
                f"The step model ({self.source}) holds for a time step of {self.dt_s:g} s, but these data have "
                f"{dt_s:g} s. Leave out the model so that it is learned from the recording, or make one with "
                "'napari-dhmm calibrate' from controls recorded at this frame rate."
            )

    def to_dict(self) -> dict[str, Any]:
        states = [state.to_dict() for state in self.states]
        return {"format_version": FORMAT_VERSION, "dt_s": self.dt_s, "source": self.source, "states": states}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Model":
        if stored["format_version"] > FORMAT_VERSION:
            raise DhmmError(
                f"The model has format version {stored['format_version']}, newer than this napari-dhmm reads "
                f"({FORMAT_VERSION}). Upgrade napari-dhmm."
            )
        states = tuple(_step_from_dict(state) for state in stored["states"])
        if not (1 <= len(states) <= MAX_STATES and 0 < stored["dt_s"] < math.inf):
            raise ValueError(f"it needs 1 to {MAX_STATES} states and a positive time step")
        return cls(float(stored["dt_s"]), states, str(stored["source"]))

    def save(self, path: str | Path) -> None:
        Path(path).write_text(json.dumps(self.to_dict(), indent=2) + "\n", encoding="utf-8")


def _step_from_dict(stored: dict[str, Any]) -> StepModel:
    def numbers(name: str, count: int) -> tuple[float, ...]:
        values = tuple(float(value) for value in stored[name])
        if len(values) != count:
            raise ValueError(f"'{name}' needs {count} numbers")
        return values

    step: StepModel
    if stored["kind"] == "paper":
        step = PaperStep(numbers("a", 4), numbers("b", 4), numbers("c", 4), float(stored["rho_max_nm"]))
    elif stored["kind"] == "wall":
        step = WallStep(numbers("theta", 3), float(stored["reach_nm"]))
    else:
        raise ValueError(f"unknown kind of step model {stored['kind']!r}")
    with np.errstate(all="ignore"):
        if not (np.isfinite(step.table).all() and (step.table[:-1, 1:3] > 0).all() and step.table[-1, 0] > 0):
            raise ValueError("its step widths and radii must be positive")
    return step


def load_model(source: str | Path) -> Model:
    """The ``"beausang2007"`` preset, or a model file written by ``napari-dhmm calibrate`` or ``Model.save``."""
    if str(source) == PRESET:
        return Model(0.04, (BEAUSANG_UNLOOPED, BEAUSANG_LOOPED), PRESET)
    if not Path(source).is_file():
        raise DhmmError(f"There is no model file '{source}'. Give a file from 'napari-dhmm calibrate', or '{PRESET}'.")
    try:
        return Model.from_dict(json.loads(Path(source).read_bytes()))
    except DhmmError:
        raise
    except (ArithmeticError, KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DhmmError(f"'{source}' is not a model file ({cause}). Make one with 'napari-dhmm calibrate'.") from error
