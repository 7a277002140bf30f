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
