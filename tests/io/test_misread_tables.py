"""Tables that look like something else: each gives its right beads, or a message that names the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.ndimage
import scipy.signal
from helpers import IN_NM, harmonic, shared

import napari_dhmm as nd
from napari_dhmm.io.track_tables.table import read_table

IN_PX = nd.Settings(pixel_size=65, frame_interval=0.04)
BEADS = np.stack([harmonic(3000, seed=bead) + 4000 * (bead + 1) for bead in range(3)]).round(2)  # Bead, frame, axis.
BEAD, FRAME = np.indices(BEADS.shape[:2]).reshape(2, -1)
LONG = pd.DataFrame({"bead": BEAD, "frame": FRAME, "x": BEADS[..., 0].ravel(), "y": BEADS[..., 1].ravel()})


def positions(table, settings=IN_NM):
    return np.stack([track.xy_nm[0] for track in read_table(table, settings).tracks])


@pytest.mark.parametrize(
    ("name", "n_beads", "said"),
    [
        ("manual_tracking_control.csv", 4, "bead from Track n°"),
        ("with_drift.mat", 3, "x from pos; y from pos. Not used: driftX, driftY"),
        ("cell_of_traces.mat", 2, "Not used: anchors"),
        ("trackpy_broken_ids.csv", 3, "45 tracks are 3 beads"),
        ("thunderstorm_one_bead.csv", 1, "Not used: id, "),
        ("video_spot_tracker.csv", 3, "bead from Spot ID"),
        ("wide.csv", 3, "x from bead_0_x, bead_1_x, bead_2_x"),
        ("mtrack2.txt", 3, "Another table begins in line 7504"),
    ],
)
def test_shared_tables_give_their_beads_and_say_how(name, n_beads, said):
    recording = read_table(shared(f"files/tables/{name}"), IN_NM if name.endswith(".mat") else IN_PX)
    assert len(recording.tracks) == n_beads
    assert said in " ".join([recording.found["columns_read"], *recording.warnings])


def test_the_other_shared_tables():
    assert read_table(shared("files/tables/with_times.mat"), IN_NM).dt_s == 0.02
    assert positions(shared("files/tables/stale_dimension.xlsx")).shape[1] == 500
    assert set(nd.analyze(shared("files/tables/manual_tracking_control.csv"), IN_PX).summary.verdict) == {
        "no_transitions"
    }
    for name in ("damaged.csv.gz", "damaged.xlsx"):
        with pytest.raises(nd.DhmmError, match="is damaged"):
            read_table(shared(f"files/tables/{name}"), IN_NM)


@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize(
    "names", [{"bead": "Kugel"}, {"bead": "Kugel", "frame": "Bild"}, {"bead": None}, {"bead": None, "frame": None}]
)
def test_beads_are_found_under_any_heading_or_none(names, in_turn):
    table = LONG.sort_values("frame", kind="stable") if in_turn else LONG
    table = table.drop(columns=[old for old, new in names.items() if not new]).rename(columns=names)
    np.testing.assert_allclose(positions(table), BEADS)


def test_columns_add_to_what_is_recognised_and_take_patterns():
    renamed = LONG.rename(columns={"x": "east", "y": "north"}).sample(frac=1, random_state=0)
    np.testing.assert_allclose(positions(renamed, IN_NM.replace(columns="x=east,y=north")), BEADS)
    mislabelled = LONG.rename(columns={"bead": "which"}).assign(track=1)
    np.testing.assert_allclose(positions(mislabelled, IN_NM.replace(columns="bead=which")), BEADS)
    wide = pd.DataFrame({f"{axis} {'abc'[at]}": BEADS[at, :, "EN".index(axis)] for at in range(3) for axis in "EN"})
    np.testing.assert_allclose(positions(wide, IN_NM.replace(columns="x=E *,y=N *")), BEADS)


def test_copies_count_once_and_molecules_about_the_origin_are_not_joined():
    copied = read_table(pd.concat([LONG, LONG.assign(bead=LONG.bead + 10, x=LONG.x + 7e4)]), IN_NM)
    assert [track.bead for track in copied.tracks] == [0, 1, 2] and "copies" in copied.warnings[0]
    centred = LONG.assign(frame=LONG.index, x=LONG.x - 4000 * (BEAD + 1), y=LONG.y - 4000 * (BEAD + 1))
    assert len(read_table(centred, IN_NM).tracks) == 3


FILTERS = {
    **{f"mean of {n}": lambda xy, n=n: scipy.ndimage.uniform_filter1d(xy, n, axis=0) for n in (2, 3, 5, 25)},
    "gaussian": lambda xy: scipy.ndimage.gaussian_filter1d(xy, 0.8, axis=0),
    "savitzky-golay": lambda xy: scipy.signal.savgol_filter(xy, 7, 3, axis=0),
    "exponential": lambda xy: pd.DataFrame(xy).ewm(alpha=0.3).mean().to_numpy(),
    "median": lambda xy: scipy.ndimage.median_filter(xy, (3, 1)),
}


@pytest.mark.parametrize("name", FILTERS)
def test_smoothed_positions_are_refused_as_such(name):
    with pytest.raises(nd.DhmmError, match="smoothed"):
        read_table(FILTERS[name](BEADS[0]).round(2), IN_NM)


@pytest.mark.parametrize("memory", [0.9, 0.99, 0.9995])
def test_an_exposure_of_the_whole_frame_is_not_smoothing(memory):
    for seed in range(20):
        exposed = harmonic(700 * 20, 300, memory, seed=seed).reshape(-1, 20, 2).mean(axis=1)
        assert not read_table(exposed, IN_NM).warnings


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_smoothing_is_seen_between_many_gaps_and_long_exposures_still_are_not(share):
    lost = np.random.default_rng(0).random((6000, 1)) < share
    with pytest.raises(nd.DhmmError, match="smoothed"):
        read_table(np.where(lost, np.nan, FILTERS["mean of 3"](harmonic(6000))), IN_NM)
    for seed in range(10):
        exposed = harmonic(6000 * 10, 300, 0.995, seed=seed).reshape(-1, 10, 2).mean(axis=1)
        assert not read_table(np.where(lost, np.nan, exposed), IN_NM).warnings


def test_a_copy_that_was_rounded_counts_once():
    rounded = LONG.assign(bead=LONG.bead + 10, x=(LONG.x / 6.5).round() * 6.5, y=(LONG.y / 6.5).round() * 6.5)
    assert len(read_table(pd.concat([LONG, rounded]), IN_NM).tracks) == 3


@pytest.mark.parametrize(
    "fill", [pd.DataFrame.interpolate, pd.DataFrame.ffill, lambda table: table.interpolate("cubic")]
)
def test_filled_gaps_are_gaps_again(fill):
    lost = np.random.default_rng(0).random(3000) < 0.3
    lost[[0, -1]] = False
    table = fill(pd.DataFrame(np.where(lost[:, None], np.nan, BEADS[0]), columns=["x", "y"])).round(2)
    recording = read_table(table, IN_NM)
    found = np.isnan(recording.tracks[0].xy_nm[0, :, 0])
    assert "interpolated" in recording.warnings[0]
    if fill in (pd.DataFrame.interpolate, pd.DataFrame.ffill):
        assert np.array_equal(found, lost)
    else:  # A spline's ends are not recognised.
        assert np.mean(found == lost) > 0.99


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
import napari_dhmm as nd
for path in sys.argv[1:]:
    try:
        result = nd.analyze(path, nd.Settings(units="nm", frame_interval=0.04))
        print(len(result.tracks), *result.warnings)
    except nd.DhmmError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory is Linux's.")
def test_a_stray_value_is_named_and_takes_no_memory(tmp_path):
    def spoilt(column, row, value):
        table = LONG.assign(time_s=LONG.frame * 0.04)
        table.loc[row, column] = value
        return table

    ends = pd.DataFrame({"bead": np.repeat(np.arange(10, 5010), 2), "frame": [0, 2999] * 5000, "x": 1.5, "y": 2.5})
    tables = [
        spoilt("time_s", 100, 1e5).drop(columns="frame"),
        spoilt("time_s", 2999, 1e6),
        spoilt("frame", 100, 1e8).drop(columns="time_s"),
        pd.concat([LONG, ends]),
        ends.assign(frame=[0, 39_000] * 5000),
    ]
    for at, table in enumerate(tables):
        table.to_csv(tmp_path / f"{at}.csv", index=False)
    command = [sys.executable, "-c", CAPPED, *sorted(tmp_path.iterdir())]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for line, expected in zip(said, ("Line 102 ", "Line 3001 ", "Line 102 ", "5000 beads", "short"), strict=True):
        assert expected in line
    assert all(8990 < int(line.split()[0]) <= 9000 for line in said[:4])


def test_a_large_variable_beside_the_positions_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_dhmm.io.limits.MAX_TABLE_BYTES", 1_000_000)
    scipy.io.savemat(tmp_path / "a.mat", {"pos": BEADS.swapaxes(0, 1), "movie": np.zeros((100, 100, 50), np.uint8)})
    np.testing.assert_allclose(positions(tmp_path / "a.mat"), BEADS)
