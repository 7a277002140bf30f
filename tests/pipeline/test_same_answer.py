"""The answer depends on the molecules alone, however they were filmed and saved. Each seed draws other changes."""

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import CAMERA, SAMPLE, codes, run
from scipy.ndimage import convolve1d, zoom
from scipy.signal import lfilter

import napari_dhmm as nd
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether

QUANTITIES = ["tau_lb_s", "mean_unlooped_dwell_s", "looping_probability"]
SEED = 0


def assert_same_answer(result, original, share_of_the_width=0.25):
    found, wanted = (one.population.set_index("quantity").loc[QUANTITIES] for one in (result, original))
    assert ((found.value - wanted.value).abs() < share_of_the_width * (wanted.high - wanted.low)).all()
    assert (found.n_beads == wanted.n_beads).all()
    assert result.shared_states.rms_nm.tolist() == pytest.approx(original.shared_states.rms_nm.tolist(), rel=0.02)


# Movies.


@pytest.fixture(scope="module")
def frames():
    return tifffile.imread(SAMPLE, key=range(3000))


@pytest.fixture(scope="module")
def of_the_frames(frames):
    return nd.analyze(frames, CAMERA)


def in_a_lossless_video(frames, rng, folder):
    with av.open(folder / "movie.mkv", "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=frames.shape[2], height=frames.shape[1], pix_fmt="gray")
        for frame in frames:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        file.mux(stream.encode())
    return folder / "movie.mkv", CAMERA


def with_other_grey_levels(frames, rng, folder):
    return (frames * rng.uniform(5, 200) + rng.uniform(0, 3000)).astype(np.uint16), CAMERA


def flipped(frames, rng, folder):
    return frames[:, ::-1, :: rng.choice([-1, 1])], CAMERA


def transposed(frames, rng, folder):
    return frames.swapaxes(1, 2), CAMERA.replace(pixel_size=CAMERA.pixel_size[::-1])


def with_repeated_frames(frames, rng, folder):
    """It is saved at a higher rate, which need be no multiple of the camera's."""
    stored_s = 0.04 / rng.choice([1.2, 2, 3])
    numbers = (np.arange(0, 0.04 * len(frames), stored_s) / 0.04 + 1e-6).astype(int)
    tifffile.imwrite(folder / "movie.tif", frames[numbers[numbers < len(frames)]])
    return folder / "movie.tif", CAMERA.replace(frame_interval=stored_s)


def on_a_smooth_background(frames, rng, folder):
    y, x = np.indices(frames.shape[1:])
    glow = rng.uniform(20, 200) * np.exp(-((x - rng.uniform(0, 110)) ** 2 + (y - 18) ** 2) / (2 * 40**2))
    vignetting = 1 - rng.uniform(0, 0.4) * (x / 55 - 1) ** 2
    return (frames * vignetting + glow + rng.uniform(-1, 1) * x + 120).astype(np.float32), CAMERA


@pytest.mark.parametrize(
    "saved",
    [in_a_lossless_video, with_other_grey_levels, flipped, transposed, with_repeated_frames, on_a_smooth_background],
)
def test_a_movie_gives_the_same_answer(saved, frames, of_the_frames, tmp_path):
    source, settings = saved(frames, np.random.default_rng(SEED), tmp_path)
    assert_same_answer(nd.analyze(source, settings), of_the_frames)


@pytest.mark.parametrize(
    ("processed", "cause"),
    [
        (lambda frames: convolve1d(frames, [0.25, 0.5, 0.25], axis=1), "deinterlacing"),
        (lambda frames: zoom(frames, (1, 1.5, 1.5), order=1), "rescaled|scaling"),
        (lambda frames: lfilter([0.7], [1, -0.3], frames - frames[0], axis=0) + frames[0], "noise filter"),
        (lambda frames: (frames[1:] + frames[:-1]) / 2, "running average"),
    ],
)
def test_a_movie_that_mixes_times_is_refused_by_name(processed, cause, frames):
    with pytest.raises(nd.DhmmError, match=cause):
        nd.track(np.rint(processed(frames[:800].astype(float))).astype(np.uint8), CAMERA)


def test_an_array_keeps_the_numbers_of_its_repeated_frames(frames):
    result = nd.track(frames[:200].repeat(2, axis=0), CAMERA.replace(frame_interval=0.02))
    assert result.settings.frame_interval == 0.04 and sorted(set(result.tracks.frame)) == list(range(0, 400, 2))


@pytest.mark.slow
def test_a_movie_in_several_files_is_one_set_of_beads(frames, of_the_frames, tmp_path):
    cuts = np.sort(np.random.default_rng(SEED).integers([500, 1800], [1200, 2500]))
    for number, part in zip((9, 10, 11), np.split(frames, cuts), strict=True):
        tifffile.imwrite(tmp_path / f"part_{number}.tif", part)
    options = ["--pixel-size", "65x62.5", "--frame-interval", 0.04, "--out", tmp_path / "out"]
    assert run("analyze", *sorted(tmp_path.glob("*.tif")), *options).returncode == 0
    last = nd.load(tmp_path / "out" / "part_11")
    assert_same_answer(last, of_the_frames)
    assert np.mean(last.bead(0).states == of_the_frames.bead(0).states[:, cuts[1] :]) > 0.98
    assert pd.read_csv(tmp_path / "out" / "conditions.csv").n_beads.tolist() == [2] and "recorded_again" in codes(last)


# Tables.


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(SEED)
    return make_field([Tether(10, 10)] * 4, 200, 0.02, rng).measured(5, rng).drop(columns=["frame", "field"])


@pytest.fixture(scope="module")
def of_the_table(table):
    return nd.analyze(table)


def with_more_drift(table, rng):
    speed_x, speed_y = rng.normal(0, 5, 2)
    bend_nm = rng.uniform(100, 400) * np.sin(table.time_s / rng.uniform(25, 60))
    return table.assign(x_nm=table.x_nm + speed_x * table.time_s + bend_nm, y_nm=table.y_nm + speed_y * table.time_s)


def in_another_order(table, rng):
    return table.assign(bead=rng.permutation(4)[table.bead]).sample(frac=1, random_state=rng)


def thinned(table, rng):
    return table[np.rint(table.time_s / 0.02) % rng.integers(2, 11) == 0]


def with_gaps(table, rng):
    return table[rng.random(len(table)) > 0.7]


@pytest.mark.parametrize(
    ("changed", "share_of_the_width"),
    [(with_more_drift, 0.25), (in_another_order, 0.25), (thinned, 0.5), (with_gaps, 0.5)],
)
def test_a_table_gives_the_same_answer(changed, share_of_the_width, table, of_the_table):
    assert_same_answer(nd.analyze(changed(table, np.random.default_rng(SEED))), of_the_table, share_of_the_width)


def test_beads_that_are_recorded_again_count_once_and_others_do_not(table, tmp_path):
    table[table.time_s < 80].to_csv(tmp_path / "a.csv", index=False)
    later = table[table.time_s >= 120].assign(time_s=lambda rows: rows.time_s - 120, bead=lambda rows: 3 - rows.bead)
    later.assign(x_nm=later.x_nm + 600).to_csv(tmp_path / "b.csv", index=False)
    later.assign(x_nm=300 * later.bead**2 - later.x_nm + 9000).to_csv(tmp_path / "c.csv", index=False)
    assert run("analyze", "a.csv", "b.csv", "c.csv", "--out", "out", cwd=tmp_path).returncode == 0
    beads = pd.read_csv(tmp_path / "out" / "all_beads.csv")
    assert beads.groupby("file").continued.sum().to_dict() == {"a.csv": 0, "b.csv": 4, "c.csv": 0}
    assert pd.read_csv(tmp_path / "out" / "conditions.csv")[["n_beads", "n_replicates"]].values.tolist() == [[8, 2]]


def test_columns_that_repeat_for_each_bead_are_read_with_one_option(table, tmp_path):
    xy_nm = table[["x_nm", "y_nm"]].to_numpy().reshape(4, -1, 2).swapaxes(0, 1)[:500]
    np.savetxt(tmp_path / "xyz.txt", np.dstack([xy_nm, np.ones((500, 4))]).reshape(500, -1), fmt="%.2f")
    settings = nd.Settings(units="nm", frame_interval=0.02)
    with pytest.raises(nd.DhmmError, match="x=1,y=2,every=3"):
        nd.track(tmp_path / "xyz.txt", settings)
    tracks = nd.track(tmp_path / "xyz.txt", settings.replace(columns="x=1,y=2,every=3")).tracks
    assert tracks[["raw_x_nm", "raw_y_nm"]].to_numpy() == pytest.approx(xy_nm.swapaxes(0, 1).reshape(-1, 2), abs=0.01)
