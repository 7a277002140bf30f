"""Simulated recordings with known truth. Each function makes one from a random generator and a set-up."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.io import loadmat

from napari_dhmm.arrays import moving_mean, runs
from napari_dhmm.simulate.protocol import awake_between, with_loss
from napari_dhmm.simulate.scene import with_artefacts, with_stage_motion, with_sway
from napari_dhmm.simulate.tether import Adsorption

from ..doc_tables import DATA
from .common import log_uniform
from .setups import ERROR_NM, LAC, LAMBDA, Setup

NO_LOOPS = {"looping_probability": 0.0}
_AT_ONCE_S = 0.005  # The lifetime of a state that is to be left at the first chance.


@dataclass(frozen=True)
class Recording:
    """``truth`` holds true values by their names in population.csv.

    If it is only that ``at_the_end``, it is compared with the last period where the result has several.
    """

    tracks: pd.DataFrame
    truth: dict[str, float]
    control: pd.DataFrame | None = None
    options: dict = field(default_factory=dict)
    at_the_end: bool = False
    facts: dict = field(default_factory=dict)


def kinetics(unlooped_s, looped_s, active=1.0):
    share = active * looped_s / (looped_s + unlooped_s)
    return {"tau_lb_s": looped_s, "mean_unlooped_dwell_s": unlooped_s, "looping_probability": share}


def lifetimes(unlooped_s, looped_s):
    return {"tau_lb_s": looped_s, "mean_unlooped_dwell_s": unlooped_s}


def _measured(scene, rng):
    return scene.measured(ERROR_NM, rng).dropna()


def _tether(setup, loops, unlooped_s, looped_s, **more):
    """Return a tether and its truth."""
    if loops:
        return setup.looping(unlooped_s, looped_s, **more), kinetics(unlooped_s, looped_s)
    return replace(setup.control, **more), NO_LOOPS


def _true_dwells(looped, step_s):
    """List, for each row of these true states, whether each of its dwells is looped and how long it lasts."""
    bounds = [zip(*runs(of_a_bead), strict=True) for of_a_bead in looped]
    dwells = [[(bool(looped[bead, a]), (b - a) * step_s) for a, b in own] for bead, own in enumerate(bounds)]
    return {"true_dwells": dwells}


def _motion(scene):
    """Return each bead's positions from its anchor."""
    motion = scene.xyz_nm[..., :2] - scene.drift_nm
    return motion - motion.mean(axis=1, keepdims=True)


# One bead, and plain fields.


def steady(rng, setup, n_beads, duration_s, unlooped_s, looped_s):
    scene = setup.scene([setup.looping(unlooped_s, looped_s)] * n_beads, duration_s, rng)
    return Recording(_measured(scene, rng), kinetics(unlooped_s, looped_s))


def lone_bead(rng, setup, loops=True):
    """Ten minutes with drift, sticking and jumps, and no other bead to help."""
    tether, truth = _tether(setup, loops, *((20, 20) if setup == LAC else (7, 10)))
    return Recording(_measured(with_artefacts(setup.scene([tether], 600, rng), rng), rng), truth)


def field_of_beads(rng, setup, active=1.0, two_sizes=False):
    """From 3 to 60 beads, seen for 1 to 30 lifetimes."""
    n_beads, n_lifetimes = round(log_uniform(rng, 3, 60)), log_uniform(rng, 1, 30)
    looped_s = log_uniform(rng, 10, 40)
    unlooped_s = looped_s * log_uniform(rng, 0.5, 3)
    tethers = [setup.looping(unlooped_s, looped_s) if rng.random() < active else setup.control for _ in range(n_beads)]
    if two_sizes:
        small = replace(setup.control, bead_radius_nm=0.6 * setup.control.bead_radius_nm)
        tethers = [small if rng.random() < 0.4 else tether for tether in tethers]
    scene = setup.scene(tethers, n_lifetimes * (looped_s + unlooped_s) / 2, rng)
    truth = kinetics(unlooped_s, looped_s, active) | {"active_fraction": active} if active else NO_LOOPS
    return Recording(_measured(with_artefacts(scene, rng, per_minute=0.1), rng), truth)


def unequal_beads(rng, setup):
    """Each lifetime has an SD of 0.5 in ln. The truth is that of the median bead."""
    looped_s = log_uniform(rng, 8, 25)
    unlooped_s = looped_s * log_uniform(rng, 0.7, 2)
    factors = np.exp(rng.normal(0, 0.5, (round(log_uniform(rng, 5, 30)), 2)))
    tethers = [setup.looping(unlooped_s * first, looped_s * second) for first, second in factors]
    return Recording(_measured(setup.scene(tethers, 400, rng), rng), lifetimes(unlooped_s, looped_s))


def two_kinds_of_loop(rng, setup, n_beads, duration_s, unlooped_s, kinds):
    """``kinds`` lists the share and the lifetime of each."""
    looped_s = sum(share * lifetime_s for share, lifetime_s in kinds)
    tether = setup.looping(unlooped_s, looped_s, looped_kinds=kinds)
    # The long kind needs more time to reach equilibrium than a field is given by itself.
    scene = setup.scene([tether] * n_beads, duration_s + 60, rng)
    tracks, step_s = _measured(scene, rng), scene.dt_s / len(scene.fields)
    facts = _true_dwells(scene.looped[:, round(60 / step_s) :], step_s)
    return Recording(tracks[tracks.time_s >= 60], kinetics(unlooped_s, looped_s), facts=facts)


def _switching_at(setup, draw_dwell_s, duration_s):
    """Make a tether whose dwells are drawn by a function of the state. It is at equilibrium from the start."""
    changes, time_s, looped = [], -20 * duration_s, False
    while time_s < duration_s:
        lifetimes_s = (_AT_ONCE_S, np.inf) if looped else (np.inf, _AT_ONCE_S)
        changes = [*changes, (time_s, *lifetimes_s)] if time_s > 0 else [(0.0, *lifetimes_s)]
        time_s += draw_dwell_s(looped)
        looped = not looped
    (_, tau_lf_s, tau_lb_s), *later = changes
    return replace(setup.control, tau_lf_s=tau_lf_s, tau_lb_s=tau_lb_s, changes=later)


def very_slow(rng, setup):
    """Most beads never switch in the time that they are seen."""
    unlooped_s, looped_s = log_uniform(rng, 500, 1500, 2)

    def dwell_s(looped):
        return rng.exponential(looped_s if looped else unlooped_s)

    scene = setup.scene([_switching_at(setup, dwell_s, 300) for _ in range(30)], 300, rng)
    return Recording(_measured(scene, rng), kinetics(unlooped_s, looped_s))


def log_normal_dwells(rng, setup, sd=1.3):
    unlooped_s, looped_s = log_uniform(rng, 15, 30, 2)

    def dwell_s(looped):
        return (looped_s if looped else unlooped_s) * rng.lognormal(-(sd**2) / 2, sd)

    scene = setup.scene([_switching_at(setup, dwell_s, 400) for _ in range(10)], 400, rng)
    return Recording(_measured(scene, rng), kinetics(unlooped_s, looped_s))


def shallow_loops(rng, setup):
    """The loop takes 12% of the DNA, and about 5% of the RMS."""
    shallow = replace(setup, looped_bp=round(0.88 * setup.length_bp), interlaced=False)
    return steady(rng, shallow, 12, 900, *log_uniform(rng, 60, 120, 2))


# Spells of wider motion.


def _spell_factors(n_beads, n, step_s, rng):
    """(n_beads, n): one to five spells, in one bead or several. They are alike or not, and in turn or at once."""
    factors, n_spells = np.ones((n_beads, n)), rng.integers(1, 6)
    beads = rng.integers(n_beads, size=1 if rng.random() < 0.3 else n_spells)
    widths = rng.uniform(1.2, 2, 1 if rng.random() < 0.5 else n_spells)
    starts = rng.integers(n, size=1 if rng.random() < 0.2 else n_spells)
    for bead, width, start in np.broadcast(beads, widths, starts + np.zeros(n_spells, int)):
        factors[bead, start : start + round(log_uniform(rng, 0.5, 20) / step_s)] = width
    return factors


def wide_spells(rng, setup, loops=True):
    tether, truth = _tether(setup, loops, log_uniform(rng, 15, 50), log_uniform(rng, 10, 30))
    scene = setup.scene([tether] * rng.integers(4, 11), 500, rng)
    factors = _spell_factors(*scene.looped.shape, scene.dt_s / len(scene.fields), rng)
    scene.xyz_nm[..., :2] += _motion(scene) * (factors[..., None] - 1)
    return Recording(_measured(scene, rng), truth)


def real_noise(rng, _):
    """The four Lac controls, whose motion about its 20 s mean shrinks by 13% while a simulated chain is looped."""
    traces = [loadmat(DATA / f"lac/bead{bead}_cal_raw.mat")["x"] for bead in (1, 2, 3, 4)]
    n, dwells_s = min(map(len, traces)), (log_uniform(rng, 25, 50), log_uniform(rng, 20, 35))
    times_s = np.arange(n) / 30
    switches_s = np.cumsum(rng.exponential(np.tile(dwells_s, 100), (4, 200)), axis=1) - 500
    looped = np.array([np.searchsorted(of_a_bead, times_s) % 2 for of_a_bead in switches_s])
    factors, tables = np.where(looped, 0.87, 1) * _spell_factors(4, n, 1 / 30, rng), []
    for bead, (xy, factor) in enumerate(zip(traces, factors, strict=True)):
        slow = np.column_stack([moving_mean(axis, 600) for axis in xy[:n].T])
        x, y = (slow + (xy[:n] - slow) * factor[:, None]).T
        tables.append(pd.DataFrame({"bead": bead, "time_s": times_s, "x_nm": x, "y_nm": y}))
    return Recording(
        pd.concat(tables), kinetics(*dwells_s), options={"drift": "self"}, facts=_true_dwells(looped, 1 / 30)
    )


# What passes for a loop.


def artefact(rng, setup, kind, loops=True):
    """One bead for 10 minutes or, in a third of the runs, six for 4."""
    n_beads, duration_s = (6, 240) if rng.random() < 1 / 3 else (1, 600)
    size_nm, lasting_s = rng.uniform(0.35, 0.8) * setup.rms_nm, log_uniform(rng, 5, 30)
    tether, truth = _tether(setup, loops, 20, 12)
    sticking = Adsorption(2 * lasting_s, lasting_s, size_nm, setup.looped_bp * rng.uniform(0.9, 1.15))
    second = replace(sticking, offset_nm=2 * size_nm, free_bp=setup.length_bp, second_tether=True)
    changes = {
        "one site": {"adsorption": sticking},
        "any site": {"adsorption": replace(sticking, same_place=False)},
        "second tether": {"adsorption": second},
        "flow": {"flow_pn": 12 * size_nm / setup.rms_nm**2},
    }
    scene = setup.scene([replace(tether, **changes.get(kind, {}))] * n_beads, duration_s, rng)
    if "sway" in kind:
        scene = with_sway(scene, rng, 1.5 * size_nm, log_uniform(rng, 1, 10), regular=kind == "regular sway")
    # Adsorption competes with looping for the unlooped time, which leaves only the loop's own lifetime as it was.
    return Recording(_measured(scene, rng), {"tau_lb_s": 12} if loops else truth)


def held_in_an_oval(rng, setup, loops=True):
    """A fifth of the time each bead keeps to an oval of its own, from right at its anchor to most of an RMS away."""
    tether, truth = _tether(setup, loops, 20, 12)
    scene = setup.scene([tether] * 8, 300, rng)
    times_s = np.arange(scene.looped.shape[1]) * scene.dt_s / len(scene.fields)
    lasting_s, offset_nm = log_uniform(rng, 3, 15), rng.uniform(0, 0.9) * setup.rms_nm
    for xyz_nm, motion in zip(scene.xyz_nm, _motion(scene), strict=True):
        switches_s = np.cumsum(rng.exponential(np.tile([4 * lasting_s, lasting_s], 100)))
        held = np.searchsorted(switches_s, times_s) % 2 == 1
        angle = rng.uniform(0, 2 * np.pi)
        along = np.array([np.cos(angle), np.sin(angle)])
        squeezed = 0.85 * (motion - 0.5 * np.outer(motion @ along, along)) + offset_nm * along
        xyz_nm[held, :2] += (squeezed - motion)[held]
    return Recording(_measured(scene, rng), truth)


# Whole experiments.


def _shortened(setup, share):
    kept = 1 - round(share * 20) / 20  # Few lengths, since each must be run once to know its gate.
    return replace(setup, length_bp=round(setup.length_bp * kept), looped_bp=round(setup.looped_bp * kept))


def _scene_with_shapes(setup, tethers, shapes, duration_s, rng):
    """``shapes`` holds the (n_beads, 2, 2) sizes and ovals, which a bead keeps from its control on."""
    scene = setup.scene(tethers, duration_s, rng, scale_sd=0)
    scene.xyz_nm[..., :2] += _motion(scene) @ (shapes - np.eye(2))
    return scene


def _add_steps(scene, setup, shapes, duration_s, rng):
    """A tenth of the beads, and one at least, are short before or after some time."""
    n_beads, n = scene.looped.shape
    beads = np.arange(max(n_beads // 10, 1))
    short = [replace(setup.control, length_bp=setup.length_bp * rng.uniform(0.3, 0.75)) for _ in beads]
    other = _motion(_scene_with_shapes(setup, short, shapes[beads], duration_s, rng))
    for bead, change in zip(beads, other - _motion(scene)[beads], strict=True):
        span = (np.arange(n) < rng.uniform(0.1, 0.9) * n) == (rng.random() < 0.5)
        scene.xyz_nm[bead, span, :2] += change[span]


def experiment(rng, setup, faults, loops=True):
    """From 3 to 60 beads for 5 minutes, with these faults."""
    n_beads, looped_s = round(log_uniform(rng, 3, 60)), log_uniform(rng, 10, 40)
    n_junk = int(n_beads * rng.uniform(0, 0.5) + 0.5 * (n_beads > 3)) * ("junk" in faults)
    with_protein = _shortened(setup, rng.uniform(0, 0.3) * ("compaction" in faults))
    unlooped_s = looped_s * log_uniform(rng, 0.5, 3)
    shortening = round(rng.uniform(0.15, 0.45) * 20) / 20 * ("steady" in faults)
    sound, truth = _tether(with_protein, loops, unlooped_s, looped_s, shortening=shortening)
    junk = [replace(setup.control, length_bp=setup.length_bp * share) for share in rng.uniform(0.25, 0.85, n_junk)]
    size, along, across = rng.normal(0, 0.03, (3, n_beads))
    shapes = np.exp(size)[:, None, None] * np.array([[1 + along, across], [across, 1 - along]]).T
    stage_nm, stage_hz, resonant = rng.uniform(0, 80), log_uniform(rng, 0.1, 5), rng.random() < 0.3

    def table(tether, duration_s):
        scene = _scene_with_shapes(setup, [tether] * (n_beads - n_junk) + junk, shapes, duration_s, rng)
        if "steps" in faults:
            _add_steps(scene, setup, shapes, duration_s, rng)
        if "stage" in faults:
            scene = with_stage_motion(scene, rng, stage_nm, stage_hz, resonant=resonant)
        return _measured(scene, rng)

    tracks = table(sound, 300)
    if "error" in faults:
        poor = (tracks.time_s % 100 > 80) & ((tracks.bead % 2 == 0) | (rng.random() < 0.5))
        tracks.loc[poor, ["x_nm", "y_nm"]] += rng.normal(0, rng.uniform(0.1, 0.5) * setup.rms_nm, (poor.sum(), 2))
    if "gaps" in faults:
        tracks.loc[rng.random(len(tracks)) < rng.uniform(0.5, 0.7), ["x_nm", "y_nm"]] = np.nan
    return Recording(tracks, truth, table(setup.control, 100) if "compaction" in faults else None)


# Experiments in time. Each lasts 10 minutes.


def _usual_dwells_s(rng):
    looped_s = log_uniform(rng, 8, 25)
    return looped_s * log_uniform(rng, 0.7, 2), looped_s


def _progressive(setup):
    return replace(setup, interlaced=False)


def threefold_change(rng, setup):
    setup, before_s = _progressive(setup), _usual_dwells_s(rng)
    after_s = before_s * rng.permutation([1, rng.choice([3, 1 / 3])])
    later = setup.looping(*after_s)
    tether = setup.looping(*before_s, changes=[(rng.uniform(180, 420), later.tau_lf_s, later.tau_lb_s)])
    return Recording(_measured(setup.scene([tether] * 20, 600, rng), rng), lifetimes(*after_s), at_the_end=True)


def protein_flows_in(rng, setup):
    """The flow also bumps the stage."""
    setup, dwells_s, end_s = _progressive(setup), _usual_dwells_s(rng), rng.uniform(180, 420)
    flow = {"flow_pn": log_uniform(rng, 0.1, 0.6), "flow_during_s": (end_s - rng.uniform(15, 60), end_s)}
    scene = setup.scene([replace(awake_between(setup.looping(*dwells_s), end_s), **flow)] * 10, 600, rng)
    scene.xyz_nm[:, round((end_s - 10) / scene.dt_s) :, :2] += rng.normal(0, 200, 2)
    return Recording(_measured(scene, rng), lifetimes(*dwells_s), at_the_end=True)


def dormant_tethers(rng, setup, until_s=0.0, from_s=np.inf):
    """Each wakes after an exponential time of mean ``until_s``, or ceases to loop after one of mean ``from_s``."""
    setup, dwells_s = _progressive(setup), _usual_dwells_s(rng)
    spans_s = np.column_stack([until_s * rng.exponential(size=10), 60 + from_s * rng.exponential(size=10)])
    tethers = [awake_between(setup.looping(*dwells_s), *span_s) for span_s in spans_s]
    return Recording(_measured(setup.scene(tethers, 600, rng), rng), lifetimes(*dwells_s), at_the_end=True)


def loops_end_in_cuts(rng, setup, unlooped_life_s=3000):
    setup, (unlooped_s, looped_s), share = _progressive(setup), _usual_dwells_s(rng), rng.uniform(0.1, 0.6)
    scene = setup.scene([setup.looping(unlooped_s, looped_s)] * 20, 600, rng)
    scene = with_loss(scene, rng, looped_s * (1 - share) / share, unlooped_life_s, in_sight_s=rng.choice([0, 4, 20]))
    of_loss = {
        "loops_ending_in_loss": share,
        "mean_looped_dwell_s": looped_s * (1 - share),
        "loss_rate_unlooped_per_s": 1 / unlooped_life_s,
    }
    return Recording(_measured(scene, rng), lifetimes(unlooped_s, looped_s) | of_loss)


# The map of where a lifetime can be trusted.

MAP_SETUPS = (
    Setup(200, 450, 280, 500),
    Setup(200, 900, 570, 30),
    LAC,
    LAMBDA,
    Setup(1000, 2000, 900, 60),
    Setup(1000, 3500, 1160, 5),
)
# The length of the recording, the unlooped dwell and the looped one, in s.
MAP_KINETICS = ((120, 5, 0.2), (120, 5, 1), (240, 10, 5), (400, 20, 20), (600, 100, 100))
