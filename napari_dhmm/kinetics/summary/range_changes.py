"""What is said of ranges that change for good: steps, steady changes, and shortening against the controls."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from ...arrays import Array
from ...messages.diagnostics import Diagnostic, has
from ..bead import Bead
from ..inference.region import Z_95
from ..model import priors
from .account import Account, Reported
from .bead_fit import Fit
from .decoding import Decoded
from .motion import STEADY_CHANGE, Motion
from .replicates import random_effects

# That of a curve from its start to its end, over that of its mean. It is 3.5 for a line, and 6.3 for a free cubic.
_ERROR_OF_A_CHANGE = 5.0


def stairs_among(chosen: Sequence[Reported]) -> Reported | None:
    """Find the rival whose steady levels, to which no bead returns, fit far better than the one level that is shown.

    Such levels are no loops, but they tell how the range changed. One level can only imitate that with a smooth curve.
    """
    shown, top = chosen[0].contender, max(chosen, key=lambda reported: reported.contender.score)
    is_far_better = top.contender.score > shown.score + priors.DOUBT_ABOUT_LEVELS
    are_steady = np.mean([len(motion.sizes) == 1 for motion in top.account.motions]) > 0.5
    if not (shown.n_levels == 1 and is_far_better and are_steady and top.contender.goes_one_way):
        return None
    has_steps = any(list(_steps_between_levels(*bead)) for bead in zip(top.decoded, top.account.motions, strict=True))
    return top if has_steps else None


def of_a_bead(number: int, shown: Reported, stairs: Reported | None) -> Iterator[Diagnostic]:
    reported = stairs or shown
    decoded, motion = reported.decoded[number], reported.account.motions[number]
    steps = [*_steps_of_strays(decoded, motion), *(_steps_between_levels(decoded, motion) if stairs else ())]
    yield from sorted(steps, key=lambda step: step.values["time_s"])
    yield from _steady_change(decoded.bead, motion)


def _steps_of_strays(decoded: Decoded, motion: Motion) -> Iterator[Diagnostic]:
    bead = decoded.bead
    for view, (stray, stray_nm) in enumerate(zip(decoded.makeup.strays, motion.strays_nm, strict=True), 1):
        points = np.flatnonzero(decoded.views == view)
        if stray.flag == "beyond_step" and 0 < len(points) < len(bead):
            comes_first = points[0] == 0
            beside = points[-1] + 1 if comes_first else points[0] - 1
            level_nm = motion.model.rms_nm[decoded.levels[beside]]
            before_nm, after_nm = (stray_nm, level_nm) if comes_first else (level_nm, stray_nm)
            yield Diagnostic("step", {"time_s": bead.times_s[beside], "before_nm": before_nm, "after_nm": after_nm})


def _steps_between_levels(decoded: Decoded, motion: Motion) -> Iterator[Diagnostic]:
    """Yield each move that is in view, to a level that is new, from one that the bead never comes back to."""
    in_view = np.flatnonzero(decoded.views == 0)
    levels, times_s = decoded.levels[in_view], decoded.bead.times_s[in_view]
    for at in np.flatnonzero(np.diff(levels)) + 1:
        if levels[at - 1] not in levels[at:] and levels[at] not in levels[:at]:
            before_nm, after_nm = motion.model.rms_nm[levels[[at - 1, at]]]
            yield Diagnostic("step", {"time_s": times_s[at], "before_nm": before_nm, "after_nm": after_nm})


def _steady_change(bead: Bead, motion: Motion) -> Iterator[Diagnostic]:
    if len(motion.sizes) > 1:
        before_nm, after_nm = motion.model.rms_nm[0] * motion.sizes[[0, -1]]
        duration_s = bead.end_s - bead.start_s
        rate = (before_nm - after_nm) / duration_s
        error_nm = _ERROR_OF_A_CHANGE * bead.size_error * (before_nm + after_nm) / 2
        margin = Z_95 * np.hypot(error_nm / duration_s, 0.04 * rate)  # The steps do not follow the range exactly.
        values = {"before_nm": before_nm, "after_nm": after_nm, "nm_per_s": (rate, rate - margin, rate + margin)}
        yield Diagnostic("steady_change", values)


def of_the_steps(account: Account, decoded: Sequence[Decoded], probability: float) -> Iterator[Diagnostic]:
    """Count the beads that step, and say what the looping ``probability`` would be if the shorter sides were loops."""
    n_steps, added = 0, 0.0
    for bead in np.flatnonzero(account.sound).tolist():
        motion, left_out = account.motions[bead], decoded[bead].strays.get("beyond_step")
        if left_out is None:
            continue
        strays = zip(decoded[bead].makeup.strays, motion.strays_nm, strict=True)
        is_wider = any(stray.flag == "beyond_step" and rms_nm > motion.model.rms_nm[0] for stray, rms_nm in strays)
        n_steps += 1
        added += np.mean(left_out != is_wider) * (1 - probability) / account.sound.sum()
    if n_steps:
        yield Diagnostic("steps", {"n": n_steps, "probability": probability, "other_probability": probability + added})


def of_the_stairs(stairs: Account, fits: Sequence[Fit]) -> Diagnostic:
    """Say the same of the beads on stairs, whose shorter levels would be the loops."""
    n_stepping = sum(has(fit.diagnostics, "step") for fit in fits)
    shorter_share = stairs.times_s[:, 1:].sum() / stairs.times_s.sum()
    return Diagnostic("steps", {"n": n_stepping, "probability": 0.0, "other_probability": shorter_share})


def of_the_pool(of_beads: Sequence[Diagnostic]) -> Iterator[Diagnostic]:
    """Gather the steady changes of single beads."""
    if steady := [found.values for found in of_beads if found.code == "steady_change"]:
        rates, lows, _ = np.array([values["nm_per_s"] for values in steady]).T
        rate, variance, between = random_effects(rates, ((rates - lows) / Z_95) ** 2)
        margin = np.hypot((stdtrit(len(rates) - 1, 0.975) if between else Z_95) * np.sqrt(variance), 0.08 * rate)
        levels = {name: np.mean([values[name] for values in steady]) for name in ("before_nm", "after_nm")}
        yield Diagnostic(
            "steady_changes", {"n": len(rates), **levels, "nm_per_s": (rate, rate - margin, rate + margin)}
        )


def without_protein_nm(beads: Sequence[Bead], account: Account, reference_nm: float) -> Array:
    """Give each bead's unlooped RMS as a control, a given model or another condition tells it, or else NaN."""
    typical_nm = account.model.rms_nm[0]
    return np.array(
        [
            bead.control.rms_nm
            if bead.control
            else motion.model.rms_nm[0] * (1 if bead.model else reference_nm / typical_nm)
            for bead, motion in zip(beads, account.motions, strict=True)
        ]
    )


def stays_shorter(account: Account, before_nm: Array) -> Array:
    """Mark the sound beads that keep to less than their unlooped range, in a pool in which none switches."""
    return account.sound & (_usual_nm(account) < before_nm * (1 - STEADY_CHANGE)) & (not account.switches)


def _usual_nm(account: Account) -> Array:
    levels = [tally.times_s.sum(axis=0).argmax() for tally in account.tallies]
    return np.array([motion.model.rms_nm[level] for motion, level in zip(account.motions, levels, strict=True)])


def against_the_controls(beads: Sequence[Bead], account: Account, before_nm: Array) -> Iterator[Diagnostic]:
    """Where no bead switches, nothing tells a loop from shorter DNA."""
    if (shorter := stays_shorter(account, before_nm)).any():
        levels = {"before_nm": before_nm[shorter].mean(), "after_nm": _usual_nm(account)[shorter].mean()}
        yield Diagnostic("shorter_throughout", {"n": shorter.sum(), **levels})
    if not (account.switches and (known := account.sound & np.isfinite(before_nm)).any()):
        return
    after_nm = np.array([motion.model.rms_nm[0] for motion in account.motions])
    share = 1 - float(np.median(after_nm[known] / before_nm[known]))
    levels = {"before_nm": before_nm[known].mean(), "after_nm": before_nm[known].mean() * (1 - share)}
    if not any(bead.control for bead in beads):
        if share > STEADY_CHANGE:
            values = {"rms_nm": levels["after_nm"], "reference_nm": levels["before_nm"]}
            yield Diagnostic("shorter_than_without_protein", values)
    elif share > max(priors.SIZE_SD, 3 * priors.CONTROL.sd / np.sqrt(known.sum())):
        yield Diagnostic("shortened", levels | {"share": share})
