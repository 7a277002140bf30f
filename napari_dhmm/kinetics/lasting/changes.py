"""The lasting changes that a fit allows for, and what is said of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

from ...messages.diagnostics import Diagnostic
from ..artefacts.decoded import Decoded
from ..bead import Bead
from ..evidence import Z_95
from ..field import FieldFit
from ..learning.selection import MIN_RMS_GAP
from ..model.trend import Trend
from ..summary.replicates import random_effects
from .compaction import shortened_to
from .steady import better_trends, curves_of
from .steps import Step

_FEW_BEADS = 5  # Fewer may all happen to stay in one loop or another.


@dataclass(frozen=True)
class LastingChanges:
    """By the bead's name: its trend; and, where its DNA is shortened, its control's RMS and the factor on that."""

    trends: dict[str, Trend] = field(default_factory=dict)
    shortened: dict[str, tuple[float, float]] = field(default_factory=dict)
    steps: tuple[Step, ...] = ()

    def allowed_for(self, bead: Bead) -> Bead:
        if trend := self.trends.get(bead.name):
            bead = replace(bead, fields=trend.removed_from(bead.fields), trend=trend)
        if bead.name in self.shortened:
            bead = replace(bead, control=None, shortened=self.shortened[bead.name])
        return bead

    def steadied(self, beads: Mapping[str, Decoded]) -> dict[str, Decoded]:
        sizes = {
            name: trend.at(np.arange(len(beads[name].known))) for name, trend in self.trends.items() if name in beads
        }
        return {**beads, **{name: replace(beads[name], points=beads[name].points / own) for name, own in sizes.items()}}

    def improved(self, fitted: FieldFit, beads: Mapping[str, Decoded]) -> "LastingChanges | None":
        """None if the fit shows no change that it has not allowed for."""
        if trends := better_trends(beads, self.trends):
            return replace(self, trends=self.trends | trends)
        shortened: dict[str, tuple[float, float]] = {}
        for pool in fitted.pools:
            with_control = (one.bead for one in pool.pooled.beads if one.bead.name in pool.members)
            controls_nm = {bead.name: bead.control.rms_nm for bead in with_control if bead.control}
            if controls_nm and (factor := shortened_to({name: beads[name] for name in pool.members}, controls_nm)):
                shortened |= {name: (control_nm, factor) for name, control_nm in controls_nm.items()}
        return replace(self, shortened=self.shortened | shortened) if shortened else None

    def reported(self, fitted: FieldFit, beads: Mapping[str, Decoded]) -> FieldFit:
        """With a diagnostic for each bead that changed, and a headline for each kind of change."""
        steady = dict(self._steady_changes(beads))
        for name, found in steady.items():
            fitted = fitted.noting_of_bead(name, found)
        for step in self.steps:
            values = {"time_s": step.time_s, "before_nm": step.before_nm, "after_nm": step.after_nm}
            fitted = fitted.noting_of_bead(step.bead, Diagnostic("step", values))
        if not fitted.pools or not (fitted.population or len(fitted.beads) == 1):
            for pool in fitted.pools:
                fitted = fitted.noting(pool, list(self._against_controls(pool.members, beads)))
            return fitted
        pool = fitted.pools[0]
        headlines = [
            *_shared_steady_change([steady[name] for name in pool.members if name in steady]),
            *_shared_steps(list(self.steps), pool.members, beads),
            *self._against_controls(pool.members, beads),
        ]
        return fitted.noting(pool, headlines)

    def _steady_changes(self, beads: Mapping[str, Decoded]) -> Iterator[tuple[str, Diagnostic]]:
        """Each bead's own rate: its trend, and what little slope is left in its levels."""
        for name, curve in curves_of({name: beads[name] for name in self.trends if name in beads}).items():
            trend, bead = self.trends[name], beads[name]
            half, duration_s = curve.coefficients[0], np.ptp(trend.points) * bead.dt_s
            before_nm, after_nm = bead.levels_nm[0] * np.exp([-half, half]) * [1, trend.sizes[-1]]
            if np.ptp(np.log(trend.sizes) + half * np.linspace(-1, 1, len(trend.sizes))) < MIN_RMS_GAP:
                continue
            rate = (before_nm - after_nm) / duration_s
            margin = Z_95 * (before_nm + after_nm) * np.sqrt(curve.variances[0]) / duration_s
            values = {"before_nm": before_nm, "after_nm": after_nm, "nm_per_s": (rate, rate - margin, rate + margin)}
            yield name, Diagnostic("steady_change", values)

    def _against_controls(self, names: list[str], beads: Mapping[str, Decoded]) -> Iterator[Diagnostic]:
        pairs = [(self.shortened[name][0], beads[name].levels_nm[0]) for name in names if name in self.shortened]
        if pairs and any(len(beads[name].counts) > 1 for name in names):
            before_nm, after_nm = np.mean(pairs, axis=0)
            values = {"before_nm": before_nm, "after_nm": after_nm, "share": 1 - after_nm / before_nm}
            yield Diagnostic("shortened" if len(names) >= _FEW_BEADS else "shortened_or_two_loops", values)


def _shared_steady_change(of_beads: list[Diagnostic]) -> Iterator[Diagnostic]:
    if not of_beads:
        return
    rates, lows, _ = np.array([own.values["nm_per_s"] for own in of_beads]).T
    rate, variance, between = random_effects(rates, ((rates - lows) / Z_95) ** 2)
    margin = (stdtrit(len(rates) - 1, 0.975) if between else Z_95) * np.sqrt(variance)
    levels = {name: np.mean([own.values[name] for own in of_beads]) for name in ("before_nm", "after_nm")}
    yield Diagnostic("steady_changes", {"n": len(rates), **levels, "nm_per_s": (rate, rate - margin, rate + margin)})


def _shared_steps(steps: list[Step], names: list[str], beads: Mapping[str, Decoded]) -> Iterator[Diagnostic]:
    """With the looping probability as it is, and as it would be if the short sides were loops."""
    if not steps:
        return
    looped = {name: beads[name].counts @ (beads[name].dwell_states > 0) / beads[name].counts.sum() for name in names}
    otherwise = looped | {step.bead: 1 - (1 - step.beyond.mean()) * (1 - looped.get(step.bead, 0)) for step in steps}
    shares = {"probability": np.mean([*looped.values()]), "other_probability": np.mean([*otherwise.values()])}
    yield Diagnostic("steps", {"n": len(steps), **shares})
