"""Stamps of frames whose true slots are known."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_dhmm.io.clock import RunClock, UnevenTimes, in_order, time_grid

DT_S = 0.02


def in_bursts(times, sizes):
    """Each burst arrives when its last frame has been taken, stamped in whole ms."""
    ends = np.minimum(np.cumsum(sizes), len(times)) - 1
    last = ends[np.searchsorted(ends, np.arange(len(times)))]
    return np.round(times[last] + (np.arange(len(times)) - last) * 3e-4, 3)


def stalled(times, catch_up):
    late = times.copy()
    late[300:] = np.maximum(times[300:], times[300] + 40 * DT_S + np.arange(len(times) - 300) * catch_up * DT_S)
    return late


DELAYS = {
    "none": lambda times, rng: times,
    "whole ms": lambda times, rng: np.round(times + rng.uniform(0, 0.002, len(times)), 3),
    "heavy jitter": lambda times, rng: np.maximum.accumulate(times + rng.exponential(0.4 * DT_S, len(times))),
    "the Windows tick": lambda times, rng: np.floor(times / 0.015625) * 0.015625,
    "tenths of a second": lambda times, rng: np.floor(times * 10 + 0.03) / 10,
    "bursts of 4": lambda times, rng: in_bursts(times, np.full(len(times), 4)),
    "bursts of 16": lambda times, rng: in_bursts(times, np.full(len(times), 16)),
    "uneven bursts": lambda times, rng: in_bursts(times, rng.integers(1, 9, len(times))),
    "a stall": lambda times, rng: stalled(times, 0.05),
    "a stall, slowly made up": lambda times, rng: stalled(times, 0.6),
}


@pytest.mark.parametrize("kind", DELAYS)
@pytest.mark.parametrize("n_dropped", [0, 25])
@given(seed=st.integers(0, 1000), n=st.integers(900, 3000))
def test_delays_invent_no_gaps_and_hide_none(kind, n_dropped, seed, n):
    slots = np.r_[np.arange(640), np.arange(640, n) + n_dropped]
    found, dt_s = time_grid(DELAYS[kind](slots * DT_S, np.random.default_rng(seed)), "stamps")
    assert dt_s == pytest.approx(DT_S, rel=2e-3)
    if n_dropped:  # Untidy stamps leave its length in doubt by a frame, and its place by half a burst.
        assert abs(found[-1] - slots[-1]) <= 1 and np.count_nonzero(np.abs(found - slots) > 1) <= 8
    else:
        assert found.tolist() == slots.tolist()


@pytest.mark.parametrize(("at", "wrong"), [*product([0, 100, 199], [0.0, 1.93, 2.05, np.nan]), (0, 900), (100, 900)])
def test_one_wrong_stamp_changes_nothing(wrong, at):
    times = np.arange(200) * DT_S
    times[at] = wrong
    slots, dt_s = time_grid(in_order(times), "stamps")
    assert slots.tolist() == list(range(200)) and dt_s == pytest.approx(DT_S)


def test_a_clock_that_is_reset_is_none_and_two_rates_are_refused():
    assert in_order(np.tile(np.arange(100.0), 2)) is None and in_order(np.zeros(9)) is None
    for later in (0.01, 0.03, 0.05):
        with pytest.raises(UnevenTimes):
            time_grid(np.r_[np.arange(900) * DT_S, 18 + np.arange(700) * later], "stamps")


def test_a_stall_of_timed_frames_is_a_gap_and_those_that_catch_up_keep_their_true_times():
    times, clock = stalled(np.arange(500) * DT_S, 0.25), RunClock(0, timed=True)
    slots = np.array([clock.place(number, stamp) for number, stamp in enumerate(times)], float)
    kept = np.isfinite(slots)
    assert np.abs(slots - times / DT_S)[kept].max() < 5 and clock.interval_s == pytest.approx(DT_S, rel=0.02)
    assert slots[300] == 340 and 30 < np.count_nonzero(~kept) < 45


def test_a_free_running_camera_keeps_its_numbers_through_bursts():
    clock, numbers = RunClock(7, timed=False), np.r_[100:300, 310:400]
    stamps = in_bursts(numbers * DT_S, np.full(len(numbers), 5))
    assert [clock.place(*frame) for frame in zip(numbers, stamps, strict=True)] == (numbers - 93).tolist()
    assert clock.interval_s == pytest.approx(DT_S, rel=1e-3)
