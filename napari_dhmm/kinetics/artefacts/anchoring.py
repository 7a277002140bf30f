"""Which visits to a shorter state are no loops. A loop keeps the bead's anchor and its shape.

In each bead and state, an unknown share of the visits are artefacts. These are centred elsewhere, or are oval: at one
site throughout, or at a new one each time. The share and the site are summed over a grid. The beads together tell
which shares are usual in a state, so that faint visits are judged in the light of clear ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ...arrays import Array, in_threads, true_spans
from .decoded import Decoded, Departures, can_be_judged, offsets, ovals
from .off_centre import time_elsewhere

_SHARES = np.array([0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0])
# Shorter states are often artefacts throughout, and a false loop does more harm than one that is left out.
_USUAL_SHARES = np.array([0.71, 0.008, 0.008, 0.008, 0.008, 0.008, 0.25])
# SDs by which real loops depart, as offsets and as ovals. Those of Lac repressor lie within 0.03 of the RMS.
_LOOP_OFFSET, _LOOP_OVAL = 0.025, 0.04
_GRID_STEP, _NEAREST_SITE = 0.1, 0.15
_GRID = np.arange(-1, 1.01, _GRID_STEP)[:, None] + 1j * np.arange(-1, 1.01, _GRID_STEP)
_SITES = _GRID[(np.abs(_GRID) > _NEAREST_SITE) & (np.abs(_GRID) <= 1)]
_LN_SITE_PRIOR = np.log(softmax(-np.abs(_SITES) / 0.25))
# Fewer beads than this can point the same way by chance.
_FEWEST_IN_A_FLOW, _SHARE_IN_A_FLOW = 4, 0.75
_FLOW_SCATTER = 0.15  # SD between beads, as a share of the shift.
_LEANING = 3.0  # Standard errors.
_MARGIN_S, _BRIDGED_S = 0.5, 2.0


def off_anchor(beads: Sequence[Decoded]) -> list[Array]:
    """Per bead, the points of the visits that are artefacts."""
    judged = [at for at, bead in enumerate(beads) if can_be_judged(bead)]
    measured = list(in_threads(lambda at: (offsets(beads[at]), ovals(beads[at])), judged))
    artefact = [np.zeros(len(bead.visited), bool) for bead in beads]
    for state in range(1, max((beads[at].states.max() for at in judged), default=0) + 1):
        visits = {at: (beads[at].visited == state) & (beads[at].counts > 0) for at in judged}
        visitors = {
            at: (offset.only(visits[at]), oval.only(visits[at]))
            for at, (offset, oval) in zip(judged, measured, strict=True)
            if visits[at].any()
        }
        if visitors:
            departures = _without_flow([beads[at] for at in visitors], list(visitors.values()))
            for at, chances in zip(visitors, _chances(departures), strict=True):
                artefact[at][visits[at]] = chances > 0.5
    points = [np.zeros(len(bead.states), bool) for bead in beads]
    for at, (offset, _) in zip(judged, measured, strict=True):
        if artefact[at].any():
            points[at] = _widened(time_elsewhere(beads[at], offset, artefact[at]), beads[at].dt_s)
    return points


def _chances(beads: list[tuple[Departures, Departures]]) -> list[Array]:
    """Per bead, the probability that each visit is an artefact."""
    evidences, if_share = zip(*in_threads(lambda own: _by_share(*own), beads), strict=True)
    usual = _USUAL_SHARES * max(len(beads) / 10, 1)
    shares = softmax(np.log(_USUAL_SHARES) + evidences, axis=1)
    for _ in range(10):
        shares = (shares + softmax(np.log(usual + shares.sum(axis=0) - shares) + evidences, axis=1)) / 2
    return [own @ chances for own, chances in zip(shares, if_share, strict=True)]


def _by_share(offset: Departures, oval: Departures) -> tuple[Array, Array]:
    """For each of _SHARES: ln of the evidence, and the probability that each visit is an artefact."""
    ratios = np.concatenate([_site_ratios(offset), _site_ratios(oval)])
    ln_prior = np.tile(_LN_SITE_PRIOR, 2) - np.log(2)
    anywhere = np.exp(ln_prior) @ ratios
    # Sites that no visit favours add next to nothing.
    likely = (ratios > 2).any(axis=1)
    ratios, ln_prior = np.vstack([ratios[likely], anywhere]), np.r_[ln_prior[likely], 0] - np.log(2)
    as_artefact = _SHARES[:, None, None] * ratios
    either = 1 - _SHARES[:, None, None] + as_artefact
    by_site = np.log(either).sum(axis=2) + ln_prior
    evidences = np.logaddexp.reduce(by_site, axis=1)
    chances = np.einsum("hs,hsv->hv", np.exp(by_site - evidences[:, None]), as_artefact / either)
    evidences[0] = _as_loops(offset, _LOOP_OFFSET) + _as_loops(oval, _LOOP_OVAL)
    return evidences, chances


def _variances(departures: Departures) -> Array:
    return departures.variances + (_GRID_STEP / 2.5) ** 2


def _site_ratios(departures: Departures) -> Array:
    """[site, visit]: the likelihood if the visit is there, over that if it is a loop."""
    closer = 2 * np.outer(np.conj(_SITES), departures.values).real - np.abs(_SITES[:, None]) ** 2
    return np.exp(np.clip(closer / (2 * _variances(departures)), -40, 40))


def _as_loops(departures: Departures, usual_sd: float) -> float:
    """What ln P gains from the slight departure that all of a bead's loops may share."""
    variances, shared = _variances(departures), usual_sd**2 + departures.common_variance
    weights = 1 / np.maximum(variances - departures.common_variance, (_GRID_STEP / 2.5) ** 2)
    squares, total = np.abs(departures.values) ** 2, weights.sum()
    # Each visit's variance holds the common one, which counts only once here.
    apart = np.sum(np.log(weights * variances) - squares * (weights - 1 / variances) / 2)
    together = abs(weights @ departures.values) ** 2 / (2 * (total + 1 / shared)) - np.log1p(shared * total)
    return float(apart + together)


def _mean(departures: Departures) -> tuple[complex, float]:
    """And its variance."""
    weights = 1 / _variances(departures)
    return weights @ departures.values / weights.sum(), 1 / weights.sum() + departures.common_variance


def _without_flow(
    beads: list[Decoded], measured: list[tuple[Departures, Departures]]
) -> list[tuple[Departures, Departures]]:
    """A flow pulls a long tether farther than a short one, so all loops lie upstream, in all beads alike."""
    means, variances = np.array([[_mean(kind) for kind in own] for own in measured]).T
    shifts = np.median(means.real, axis=1) + 1j * np.median(means.imag, axis=1)
    tolerance = 2.5 * np.sqrt(variances[0].real + (_FLOW_SCATTER * abs(shifts[0])) ** 2 / 2)
    agreeing = (np.abs(means[0] - shifts[0]) < tolerance) & ((means[0] / (shifts[0] or 1)).real > 0.5)
    if agreeing.sum() < max(_FEWEST_IN_A_FLOW, _SHARE_IN_A_FLOW * len(beads)) and not _lean_downstream(
        beads, shifts[0]
    ):
        return measured

    def corrected(own: Departures, shift: complex) -> Departures:
        scatter = (_FLOW_SCATTER * abs(shift)) ** 2
        return Departures(own.values - shift, own.variances + scatter / 4, own.common_variance + scatter)

    return [(corrected(offset, shifts[0]), corrected(oval, shifts[1])) for offset, oval in measured]


def _lean_downstream(beads: list[Decoded], upstream: complex) -> bool:
    """A flow presses the unlooped bead against the end of its tether, which leaves it a tail upstream."""
    skews, n_independent = [], []
    for bead in beads:
        along = ((bead.points - bead.sums.centres[bead.visit]) * np.conj(upstream)).real[
            bead.known & (bead.states == 0)
        ]
        memory = bead.motion[1][0]
        skews.append(np.mean(along**2 * along) / (np.mean(along**2) ** 1.5 + 1e-30))
        n_independent.append(len(along) * (1 - memory**3) / (1 + memory**3))
    return bool(np.average(skews, weights=n_independent) > _LEANING * np.sqrt(6 / np.sum(n_independent)))


def _widened(points: Array, dt_s: float) -> Array:
    """The ends of a visit are uncertain, and so is a brief return between two."""
    margin, widened, last_stop = round(_MARGIN_S / dt_s), np.zeros_like(points), None
    for start, stop in true_spans(points) if points.any() else ():
        bridged = last_stop is not None and (start - last_stop) * dt_s < _BRIDGED_S
        widened[last_stop if bridged else max(start - margin, 0) : stop + margin] = True
        last_stop = stop
    return widened
