"""Dirty and crowded slides that were simulated or recorded outside this project."""

import numpy as np
import pandas as pd
import pytest
from helpers import CAMERA, position_errors_nm, shared

import napari_dhmm as nd

SETTINGS = nd.Settings(pixel_size=100, frame_interval=0.04)


def tracked(name, settings=SETTINGS):
    return nd.track(shared(f"hard/slides/{name}"), settings)


def test_dirty_dic():
    result, truth = tracked("dirty_dic.tif", CAMERA), pd.read_csv(shared("hard/slides/dirty_dic_truth.csv.gz"))
    errors = position_errors_nm(result.tracks, truth)
    per_axis_nm = np.sqrt((errors.error_nm**2).groupby(errors.true_bead).mean() / 2)
    assert result.beads.status.tolist() == ["ok"] * len(per_axis_nm) == ["ok"] * 4 and per_axis_nm.max() < 7
    assert per_axis_nm.max() < 1.5 * result.tracks.error_nm.mean()


def test_a_bead_that_drifts_over_a_speck_does_not_loop():
    result = nd.analyze(shared("hard/slides/dust_and_drift.avi"), SETTINGS)
    assert result.summary.verdict.tolist() == ["no_transitions"] * 2


@pytest.mark.parametrize(("name", "rms_nm"), [("hot_pixel.tif", [195]), ("wide_motion.tif", [793, 822])])
def test_ranges(name, rms_nm):
    assert tracked(name).beads.rms_nm[: len(rms_nm)].tolist() == pytest.approx(rms_nm, rel=0.02)


@pytest.mark.parametrize("name", ["one_bright_bead.tif", "mixed_sizes.tif"])
@pytest.mark.slow
def test_unlike_beads(name):
    assert tracked(name).beads.status.tolist() == ["ok"] * 8


def test_a_dimer():
    beads = tracked("dimer.tif").beads
    assert np.sum(beads.status == "ok") == 2 and beads.reason[beads.status != "ok"].str.contains("dimer").tolist() in (
        [True],
        [True, True],
    )


@pytest.mark.slow
def test_beads_in_several_focal_planes():
    """By a model's reading there are about eight, and a few faint smudges that move with them."""
    assert 7 <= len(tracked("deeptrack_focal_planes.mp4").beads) <= 12


@pytest.mark.parametrize(
    ("name", "diameter", "places"),
    [("tweezers_dust.png", 55, [[306, 322], [308, 378]]), ("tweezers_field_stop.png", 11, [[245, 244], [245, 255]])],
)
def test_stills_with_dust_and_a_field_stop(name, diameter, places):
    tracks = tracked(name, SETTINGS.replace(contrast="dark", bead_diameter=diameter)).tracks
    assert tracks[["x_px", "y_px"]].to_numpy() == pytest.approx(np.array(places), abs=3)
