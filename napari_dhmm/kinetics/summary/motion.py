"""How each bead moves, as the fit found it: its step models, its oval, its anchor and its changes of size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ..bead import Bead
from ..inference.candidates import Reading
from ..model.emissions import TRENDS, Emissions, trend_basis
from ..model.step_models import Model

STEADY_CHANGE = 0.06  # In ln of the range. Focus changes it by less.
TIMES = np.linspace(0, 1, 31)  # Shares of a trace's length.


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
    def all_learned(
        cls, beads: Sequence[Bead], emissions: Emissions, readings: Sequence[Reading], occupancy: Array
    ) -> list["Motion"]:
        """Make that of each bead, from one reading of each. The levels take these shares of the time."""

        def of_all(*names: str) -> Array:
            return np.array([[own[name] for name in names] for _, _, own in readings])

        may_change = np.array([[not bead.kept] for bead in beads])
        trends = (of_all(*TRENDS) + np.array([emissions.values[name] for name in TRENDS])) * may_change
        trends = trends @ trend_basis(TIMES).T
        is_steady_change = np.ptp(trends, axis=1) > STEADY_CHANGE
        # A slighter trend is no finding, and the levels are then those of the whole trace and not of its start.
        effects = of_all("size", "mobility", "hardness")
        effects[:, 0] += trends.mean(axis=1) * ~is_steady_change
        models = emissions.models(np.array([bead.dt_s for bead in beads]), effects)

        ovals = of_all("oval 1", "oval 2", "oval 2", "oval 1").reshape(-1, 2, 2) * [[1, 1], [1, -1]]
        stretches, axes = np.linalg.eigh(ovals)
        roundings = (axes * np.exp(-stretches)[:, None]) @ axes.swapaxes(1, 2)
        # A step model has one centre for all levels, so that is their mean.
        mean_depth = occupancy @ (emissions.sizes[0] - emissions.sizes)
        shift = mean_depth * np.array([emissions.values["flow x"], emissions.values["flow y"]])
        centres = of_all("centre x", "centre y") + np.outer([not makeup.junk for _, makeup, _ in readings], shift)
        anchors_nm = centres * [[bead.rms_nm] for bead in beads]
        unlooped_nm = np.exp(emissions.values["size"] + effects[:, 0]).tolist()
        return [
            cls(
                model=models[at],
                effects=tuple(effects[at].tolist()),
                anchor_nm=anchors_nm[at],
                rounding=roundings[at],
                sizes=np.exp(trends[at]) if is_steady_change[at] else np.ones(1),
                strays_nm=tuple(unlooped_nm[at] * math.exp(own[makeup.names_of(one)[0]]) for one in makeup.strays),
            )
            for at, (_, makeup, own) in enumerate(readings)
        ]

    def as_modelled(self, bead: Bead, sizes: Array | None = None) -> Bead:
        """Give the bead these step models, and make its positions fit them. Its ``sizes`` are this one's by default."""
        sizes = self.sizes if sizes is None else sizes
        by_point = np.interp(np.linspace(0, 1, len(bead)), np.linspace(0, 1, len(sizes)), sizes)
        fields = (bead.fields - self.anchor_nm) / by_point[:, None] @ self.rounding
        return replace(bead, fields=fields, model=self.model, control=None)
