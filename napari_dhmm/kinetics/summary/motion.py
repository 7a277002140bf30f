"""How each bead moves, as the fit found it: its step models, its oval, its anchor and its changes of size."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..model.emissions import TRENDS, Emissions, Makeup, trend_basis
from ..model.step_models import Model

STEADY_CHANGE = 0.06  # In ln of the range. Focus changes it by less.
_TIMES = np.linspace(0, 1, 31)  # Shares of a trace's length.


@dataclass(frozen=True)
class Motion:
    """``model`` describes a bead's positions once they are ``as_modelled``.

    Attributes
    ----------
    effects
        Its size, its mobility and its hardness, against the shared ones.
    rounding : (2, 2)
        The map of unit area that makes its motion round.
    sizes
        Its size over that at the start, at even times. There is only one unless it changes steadily.
    strays_nm
        The RMS in each of its strays.
    """

    model: Model
    effects: tuple[float, float, float] = (0.0, 0.0, 0.0)
    anchor_nm: Array = field(default_factory=lambda: np.zeros(2))
    rounding: Array = field(default_factory=lambda: np.eye(2))
    sizes: Array = field(default_factory=lambda: np.ones(1))
    strays_nm: tuple[float, ...] = ()

    @classmethod
    def learned(cls, bead: Bead, emissions: Emissions, makeup: Makeup, own: dict[str, float]) -> "Motion":
        coefficients = np.array([(emissions.values[name] + own[name]) * (not bead.kept) for name in TRENDS])
        trend = trend_basis(_TIMES) @ coefficients
        is_steady_change = np.ptp(trend) > STEADY_CHANGE
        # A slighter trend is no finding, and the levels are then those of the whole trace and not of its start.
        effects = own["size"] + (0.0 if is_steady_change else float(trend.mean())), own["mobility"], own["hardness"]
        oval = np.array([[own["oval 1"], own["oval 2"]], [own["oval 2"], -own["oval 1"]]])
        stretches, axes = np.linalg.eigh(oval)
        unlooped_size = emissions.values["size"] + effects[0]
        return cls(
            model=emissions.model(bead.dt_s, *effects),
            effects=effects,
            anchor_nm=np.array([own["centre x"], own["centre y"]]) * bead.rms_nm,
            rounding=(axes * np.exp(-stretches)) @ axes.T,
            sizes=np.exp(trend) if is_steady_change else np.ones(1),
            strays_nm=tuple(float(np.exp(unlooped_size + own[makeup.names_of(stray)[0]])) for stray in makeup.strays),
        )

    def as_modelled(self, bead: Bead, sizes: Array | None = None) -> Bead:
        """Give the bead these step models, and make its positions fit them. Its ``sizes`` are this one's by default."""
        sizes = self.sizes if sizes is None else sizes
        by_point = np.interp(np.linspace(0, 1, len(bead)), np.linspace(0, 1, len(sizes)), sizes)
        fields = (bead.fields - self.anchor_nm) / by_point[:, None] @ self.rounding
        return replace(bead, fields=fields, model=self.model, control=None)
