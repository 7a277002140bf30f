import subprocess
import sys

import numpy as np
import pytest
from helpers import IN_NM, harmonic, sample_truth

import napari_dhmm as nd


def test_the_sample_movie_gives_its_true_lifetimes_and_states(sample_analysis):
    joined = sample_analysis.tracks.merge(sample_truth(), on=["bead", "frame", "field"])
    assert sample_analysis.beads.status.tolist() == ["ok", "ok", "stuck"]
    assert sample_analysis.kinetics.field.tolist() == ["even", "odd", "combined"] * 2
    for row in sample_analysis.summary[:2].itertuples():
        own = joined[joined.bead == row.bead]
        assert (own.state == own.looped).fillna(False).mean() >= 0.93
        changes = np.diff(own.looped)
        assert row.tau_lb_low_s < own.looped.sum() * 0.02 / np.sum(changes == -1) < row.tau_lb_high_s
        assert row.tau_lf_low_s < (own.looped == 0).sum() * 0.02 / np.sum(changes == 1) < row.tau_lf_high_s


def test_dwells_and_states_agree_with_the_tracks(sample_analysis):
    looped_s = sample_analysis.dwells.query("bead == 0 and field == 'even' and state == 1").duration_s.sum()
    assert looped_s == pytest.approx(
        0.04 * sample_analysis.tracks.query("bead == 0 and field == 'even'").state.ffill().sum()
    )
    assert looped_s / 300 == pytest.approx(sample_analysis.states.occupancy[1], abs=0.02)


def test_a_control_pins_each_bead_by_its_id(tmp_path):
    def beads(*rms_nm, seed):
        return np.stack([harmonic(5000, rms, seed=seed + bead) for bead, rms in enumerate(rms_nm)], axis=1)

    np.save(tmp_path / "control.npy", beads(300, 200, seed=0))
    result = nd.analyze(beads(200, 200, 200, seed=5), IN_NM.replace(control=tmp_path / "control.npy"))
    assert result.summary.looped_fraction.tolist() == [1, 0, 0]
    assert "control is missing or was rejected" in " ".join(result.bead_warnings(2))


def test_the_time_before_the_protein_is_the_control():
    result = nd.analyze(harmonic(10_000, np.repeat([300, 180], 5000)), IN_NM.replace(protein_added=200))
    assert (result.summary.verdict[0], result.summary.looped_fraction[0]) == ("no_transitions", 1)


def test_beads_with_different_kinetics_are_flagged(paper):
    def pooled(*taus):
        beads = [nd.simulate_trace(paper, 15_000, tau, tau, seed=seed)[0] for seed, tau in enumerate(taus)]
        return nd.analyze(np.stack(beads, axis=1), IN_NM.replace(model="beausang2007")).population.heterogeneous.any()

    assert pooled(3, 3, 15) and not pooled(5, 5, 5)


def test_importing_the_package_loads_nothing_heavy():
    code = (
        "import sys, napari_dhmm.cli.commands; print({'napari', 'qtpy', 'numba', 'numpy', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_a_stuck_thing_that_does_not_drift_is_shown_with_an_rms_that_fits_its_reason():
    drift = np.linspace(0, 900, 3000)[:, None]
    beads = [harmonic(3000, seed=seed) + drift for seed in range(3)] + [harmonic(3000, 8)]
    speck = nd.track(np.stack(beads, axis=1), IN_NM).beads.iloc[3]
    assert speck.status == "stuck" and speck.rms_nm == pytest.approx(8, abs=3) and "does not drift" in speck.reason
