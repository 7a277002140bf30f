"""After an edit the fit starts from its last solution, unless that could give another answer than a search."""

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic, switching

import napari_dhmm as nd
from napari_dhmm.kinetics import pool
from napari_dhmm.pipeline.run import refit

N, N_BEADS, DISTURBED = 3000, 12, 7


def field():
    ranges_nm = np.array([np.where(switching(N, (200, 150), seed), 200.0, 300.0) for seed in range(N_BEADS)])
    ranges_nm[DISTURBED, 1000:1100] = 600
    return np.stack([harmonic(N, own, 0.6, seed) for seed, own in enumerate(ranges_nm)], axis=1)


@pytest.fixture(scope="module")
def first():
    return nd.analyze(field(), IN_NM)


@pytest.fixture
def searches(monkeypatch, first):
    """Lists the number of beads in each search over levels."""
    found, search_levels = [], pool.search_levels
    monkeypatch.setattr(
        pool, "search_levels", lambda dataset, *rest: found.append(len(dataset)) or search_levels(dataset, *rest)
    )
    return found


@pytest.mark.parametrize("edit", [{"exclude": [3]}, {"exclude_span": [("3", 20.0, 50.0)]}])
def test_leaving_out_an_ordinary_bead_needs_no_search_and_gives_the_numbers_of_one(first, searches, edit):
    again = refit(first, IN_NM.replace(**edit))
    assert not searches
    afresh = nd.analyze(field(), IN_NM.replace(**edit))
    for table, columns in (("population", ["value", "low", "high"]), ("kinetics", ["tau_lb_s", "tau_lb_high_s"])):
        mine, theirs = (getattr(result, table)[columns] for result in (again, afresh))
        pd.testing.assert_frame_equal(mine, theirs, rtol=0.02, atol=0.005)
    assert not again.population.equals(first.population)


def test_a_bead_comes_back_without_a_search_only_if_a_search_has_seen_it(first, searches):
    restored = refit(refit(first, IN_NM.replace(exclude=[3])), IN_NM)
    assert not searches and restored.population.value.tolist() == pytest.approx(
        first.population.value.tolist(), rel=0.02, nan_ok=True
    )
    refit(nd.analyze(field(), IN_NM.replace(exclude=[3])), IN_NM)
    assert searches == [N_BEADS - 1, N_BEADS]


@pytest.mark.parametrize("edit", [{"exclude": [DISTURBED]}, {"exclude": [0, 1, 2, 3, 4]}, {"states": 3}])
def test_an_odd_bead_a_large_edit_and_another_option_get_the_whole_search(first, searches, edit):
    refit(first, IN_NM.replace(**edit))
    assert searches


def test_time_that_comes_back_is_searched_for_loops():
    ranges_nm = np.full(15_000, 300.0)
    for start in range(5100, 6100, 250):
        ranges_nm[start : start + 120] = 180
    hidden = nd.analyze(harmonic(15_000, ranges_nm)[:, None], IN_NM.replace(exclude_span=[("0", 200.0, 250.0)]))
    moved = refit(hidden, IN_NM.replace(exclude_span=[("0", 400.0, 450.0)]))
    assert [hidden.summary.verdict[0], moved.summary.verdict[0]] == ["no_transitions", "looping"]


def test_the_pool_goes_to_beads_of_another_size_once_they_are_the_most():
    xy_nm = np.stack([harmonic(N, np.where(switching(N, (200, 150), n), 200, 300), 0.6, n) for n in range(13)], axis=1)
    xy_nm[:, 7:] *= 0.56
    again = refit(nd.analyze(xy_nm, IN_NM), IN_NM.replace(exclude=[0, 1, 2]))
    assert again.shared_states.rms_nm[0] == pytest.approx(0.56 * 300, rel=0.05)
