"""A lone bead whose own drift would follow it to where it is held."""

import numpy as np
import pytest
from helpers import IN_NM, codes, harmonic

import napari_dhmm as nd
from napari_dhmm.pipeline.offsets import offset_of_the_loops_nm

DT_S = 0.04


def held_for_minutes(offset_nm, seed):
    """Return its positions on a drifting stage, and when its range is shorter."""
    lengths = np.random.default_rng(seed).integers([300, 1500], [900, 3000], (5, 2)).ravel()
    is_short = np.arange(len(lengths)).repeat(lengths) % 2 == 1
    times_s = np.arange(len(is_short)) * DT_S
    drift_nm = 200 * np.column_stack([np.sin(times_s / 90), np.cos(times_s / 130)])
    xy_nm = harmonic(len(is_short), np.where(is_short, 220, 300), seed=seed)
    return xy_nm + np.outer(is_short, offset_nm) + drift_nm, is_short


@pytest.mark.parametrize("seed", range(5))
def test_the_switches_show_an_offset_only_where_there_is_one(seed):
    found_nm = offset_of_the_loops_nm(*held_for_minutes([120, -160], seed), DT_S, least_nm=50)
    assert found_nm == pytest.approx([120, -160], abs=65)
    assert offset_of_the_loops_nm(*held_for_minutes([0, 0], seed), DT_S, least_nm=50) is None


@pytest.mark.parametrize("seed", range(2))
def test_time_at_another_place_is_no_loop_and_the_same_time_on_the_anchor_is(seed):
    held, looping = (nd.analyze(held_for_minutes(offset_nm, seed)[0], IN_NM) for offset_nm in ([120, -160], [0, 0]))
    assert held.summary.verdict[0] == "no_transitions" and {"off_anchor", "disturbed"} & set(codes(held))
    assert looping.summary.verdict[0] == "looping" and "off_anchor" not in codes(looping)
