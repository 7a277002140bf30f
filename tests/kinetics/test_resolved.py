"""Resolved dwells, and which lifetimes lead an answer."""

from itertools import groupby, product

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, shared
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import napari_dhmm as nd
from napari_dhmm.kinetics.inference.lattice import Lattice
from napari_dhmm.kinetics.inference.paths import draw_paths
from napari_dhmm.kinetics.summary.resolved import ResolvedSums
from napari_dhmm.tables.answer import Answer
from napari_dhmm.tables.details import facts

RESOLVED = ["resolved_unlooped_dwell_s", "resolved_looped_dwell_s"]


def merged_by_hand(states, shortest):
    """Return the points in each state, and the number of its dwells that end."""
    points, n_ends, now = [0, 0], [0, 0], states[0]
    for state, dwell in groupby(states):
        length = len(list(dwell))
        if state != now and length >= shortest:
            n_ends[now] += 1
            now = state
        points[now] += length
    return np.array(points), np.array(n_ends)


def pooled(result):
    return result.population.set_index("quantity")


@given(st.lists(st.lists(st.integers(0, 1), min_size=30, max_size=30), min_size=1, max_size=3), st.integers(0, 5))
def test_brief_dwells_join_the_one_before(paths, shortest):
    bounds, is_seen, periods = np.array([0, 12, 30]), np.ones(30, bool), np.zeros(30, int)
    of_two_beads = ResolvedSums.of_chains(np.array(paths, np.int8), bounds, is_seen, periods, 1, 0.5, 0.5 * shortest)
    for sums, own in zip(of_two_beads, (slice(12), slice(12, 30)), strict=True):
        points, n_ends = np.mean([merged_by_hand(path[own], shortest) for path in paths], axis=0)
        assert sums.time_s[0] == pytest.approx(0.5 * points) and sums.n_ends[0] == pytest.approx(n_ends)


def test_a_long_gap_censors_and_idle_time_is_in_no_dwell():
    path = np.repeat([2, 0, 1, 0, 1, 2], [10, 30, 50, 40, 20, 10])[None].astype(np.int8)
    is_seen = np.ones(160, bool)
    is_seen[35:45] = is_seen[75:105] = False  # The first gap is bridged, and the second is not.
    (sums,) = ResolvedSums.of_chains(
        path, np.array([0, 160]), is_seen, (np.arange(160) >= 120).astype(int), 2, 1.0, 4.0
    )
    assert sums.time_s.tolist() == [[45, 35], [10, 20]] and sums.n_ends.tolist() == [[1, 0], [1, 0]]


def test_paths_are_drawn_as_often_as_brute_force_says():
    rng, n = np.random.default_rng(0), 4
    densities, edges = rng.uniform(1, 5, (3, n)).astype(np.float32), np.array([[0, 1], [1, 0], [1, 2]], np.uint32)
    chances, contexts = rng.uniform(0.1, 0.4, (2, 3)), np.array([0, 1, 0, 1], np.uint16)
    matrices = np.zeros((2, 3, 3))
    matrices[:, edges[:, 0], edges[:, 1]] = chances
    stays = 1 - matrices.sum(axis=2)
    matrices += stays[:, :, None] * np.eye(3)
    start, end, every_path = (
        np.array([0.5, 0.3, 0.2]),
        np.array([1.0, 1.0, 0.5]),
        np.array([*product(range(3), repeat=n)]),
    )
    weights = start[every_path[:, 0]] * end[every_path[:, -1]] * densities[every_path, np.arange(n)].prod(axis=1)
    weights *= matrices[contexts[1:], every_path[:, :-1], every_path[:, 1:]].prod(axis=1)
    columns = np.arange(3, dtype=np.uint32)
    lattice = Lattice(np.array([0, n]), densities, contexts, columns, edges, chances[None], start[None], end[None])
    drawn = draw_paths(lattice, np.arange(3), 50_000, rng.random(400_000)) @ 3 ** np.arange(n)[::-1]
    assert np.bincount(drawn, minlength=3**n) / 50_000 == pytest.approx(weights / weights.sum(), abs=0.005)


def flickering(n, seed, brief=25):
    """Three loops in four last so many points, and the others 900."""
    rng, states = np.random.default_rng(seed), []
    while len(states) < n:
        states += [0] * rng.geometric(1 / 300) + [1] * rng.geometric(1 / rng.choice([brief, 900], p=[0.75, 0.25]))
    return np.array(states[:n])


@pytest.fixture(scope="module")
def two_kinds():
    states = [flickering(12_000, seed) for seed in range(5)]
    xy_nm = np.stack([harmonic(12_000, 200 - 45 * own, 0.6, seed) for seed, own in enumerate(states)], axis=1)
    return xy_nm, states


@pytest.mark.parametrize("dead_time", [None, 6])
def test_they_lead_where_unseen_dwells_decide_and_hold_those_of_the_true_states(two_kinds, dead_time, tmp_path):
    xy_nm, states = two_kinds
    nd.analyze(xy_nm, IN_NM.replace(dead_time=dead_time)).save(tmp_path / "result")
    result = nd.load(tmp_path / "result")
    used_s, found = result.settings.dead_time, pooled(result).loc[RESOLVED]
    assert used_s == (dead_time or pooled(result).value.resolution_s)
    by_bead = np.array([merged_by_hand(own, used_s / 0.04) for own in states])
    points, n_ends = by_bead.sum(axis=0)
    assert found.value.tolist() == pytest.approx(0.04 * points / n_ends, rel=0.15)
    assert (found.low < 0.04 * points / n_ends).all() and (found.high < 3 * found.value).all()
    own_s = result.summary.resolved_looped_dwell_s
    assert own_s.tolist() == pytest.approx(0.04 * by_bead[:, 0, 1] / by_bead[:, 1, 1], rel=0.35)
    assert found.iloc[1][["bead_mean", "bead_sem"]].tolist() == pytest.approx([own_s.mean(), own_s.sem()])
    answer = Answer.of(result)
    assert "Resolved looped dwell (s)" in answer.lifetimes[0] and f"dead time of {used_s:g} s" in " ".join(
        answer.remarks
    )


def test_one_kind_of_dwell_can_be_forced(two_kinds):
    result = nd.analyze(two_kinds[0], IN_NM.replace(dwell_kinds=1))
    assert result.shared_components.empty and "Loop lifetime (s)" in Answer.of(result).lifetimes[0]


def test_exponential_dwells_lead_with_the_papers_lifetimes_and_no_warning(sample_analysis):
    answer = Answer.of(sample_analysis)
    assert answer.lifetimes[0][1:] == ["Loop lifetime (s)", "Unlooped lifetime (s)", "Looping probability"]
    assert sample_analysis.warnings == [] and "dead time of 1 s" in " ".join(facts(sample_analysis))


def test_the_answer_is_of_the_beads_that_loop_and_counts_them():
    states = [flickering(9000, seed, brief=900) * (seed < 3) for seed in range(6)]
    result = nd.analyze(np.stack([harmonic(9000, 200 - 60 * own, 0.6, at) for at, own in enumerate(states)], 1), IN_NM)
    answer = Answer.of(result)
    looped_s, unlooped_s, probability = (float(cell.split()[0]) for cell in answer.lifetimes[1][1:])
    assert answer.verdict.startswith("3 of 6 beads loop") and pooled(result).value.beads_that_loop == 3
    assert probability == pytest.approx(np.mean(states[:3]), abs=0.02)
    assert probability == pytest.approx(looped_s / (looped_s + unlooped_s), abs=0.04)
    assert answer.states[2][::2] == ["looped", f"{probability:.0%}"]


def test_a_study_has_one_dead_time_whatever_its_order(tmp_path):
    for name, looped_nm in (("deep", 110), ("shallow", 170)):
        states = [flickering(6000, seed, brief=400) for seed in range(3)]
        beads = [harmonic(6000, np.where(own, looped_nm, 200), 0.6, at + looped_nm) for at, own in enumerate(states)]
        np.save(tmp_path / f"{name}.npy", np.stack(beads, axis=1))
    sheet = pd.DataFrame({"file": [tmp_path / "deep.npy", tmp_path / "shallow.npy"], "condition": ["deep", "shallow"]})
    settings = IN_NM.replace(reference="deep")
    study, other = (nd.analyze_study(sheet[::order], settings, tmp_path / f"out{order}") for order in (1, -1))
    coarsest_s = study.conditions.resolution_s.max()
    assert study.conditions.resolution_s.min() < coarsest_s
    assert {recording.settings.dead_time for recording in study.recordings.values()} == {coarsest_s}
    ratios = [one.comparisons.set_index("quantity").effect[RESOLVED].tolist() for one in (study, other)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)  # A recording that is redone has its stored, rounded tracks.
    assert ratios[0] == pytest.approx([1, 1], abs=0.2)  # Both have the same states.


@pytest.mark.slow
def test_the_real_lac_beads_leading_lifetime_rests_on_no_stretch_and_no_idle_bead(tmp_path):
    def leading_s(files):
        sheet = pd.DataFrame({"file": files.values(), "control": [shared(f"lac/bead{at}_cal_raw.mat") for at in files]})
        study = nd.analyze_study(sheet, IN_NM.replace(frame_interval=1 / 30), tmp_path / "study")
        (row,) = study.conditions.itertuples()
        assert row.unseen_dwells_decide == 1 and row.dead_time_s == 4 and np.isfinite(row.free_energy_kt_low)
        assert row.resolved_looped_dwell_s_high < 5 * row.resolved_looped_dwell_s
        return row.resolved_looped_dwell_s

    files = {bead: shared(f"lac/bead{bead}_trj_raw.mat") for bead in (1, 2, 3, 4)}
    whole_s, xy_nm = leading_s(files), loadmat(files[3])["x"]
    xy_nm[840 * 30 : 850 * 30] = np.nan  # This takes one of that bead's three openings.
    np.save(tmp_path / "cut.npy", xy_nm)
    assert leading_s(files | {3: tmp_path / "cut.npy"}) == pytest.approx(whole_s, rel=0.15)
    assert leading_s({bead: files[bead] for bead in (2, 3, 4)}) == pytest.approx(whole_s, rel=0.15)
