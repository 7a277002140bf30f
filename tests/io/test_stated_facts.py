"""What a file says of its clock and its pixels is believed only where it is the camera's."""

import struct
from fractions import Fraction

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import CAMERA, IN_NM, SAMPLE, SHORT_SAMPLE, harmonic

import napari_dhmm as nd
from napari_dhmm.io.movies.timing import Timing, pixel_size_of
from napari_dhmm.io.sources import open_movie
from napari_dhmm.io.track_tables.table import read_table


def write_video(path, codec, rate, shape, stamps=range(30), aspect=None):
    """Write frames of a moving pattern, at these ``stamps`` in units of 1 / ``rate``."""
    stripes = (120 + 60 * np.sin(np.indices(shape)[1] / 9)).astype(np.uint8)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *shape, "yuv420p"
        if aspect:
            context.sample_aspect_ratio = aspect
        for number, stamp in enumerate(stamps):
            frame = av.VideoFrame.from_ndarray(np.roll(stripes, 5 * number, axis=1), "gray")
            frame.pts, frame.time_base = stamp, 1 / Fraction(rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def test_a_playback_rate_stops_the_analysis_and_the_error_names_the_value(tmp_path):
    path = write_video(tmp_path / "from_imagej.avi", "rawvideo", 7, (48, 64))
    with pytest.raises(nd.DhmmError, match=r"playback rate.*--frame-interval 0\.142857"):
        nd.analyze(path, nd.Settings(pixel_size=65))
    with open_movie(path, CAMERA) as movie:
        timing = Timing.of(movie, CAMERA)
    assert (timing.dt_s, timing.warnings) == (0.04, ())


@pytest.mark.parametrize(
    ("name", "codec", "shape", "is_the_cameras"),
    [
        ("a.dv", "dvvideo", (576, 720), True),
        ("a.mpg", "mpeg2video", (576, 720), True),
        ("a.mpg", "mpeg2video", (240, 320), False),
        ("a.mp4", "libx264", (576, 720), False),
    ],
)
def test_only_a_television_signal_vouches_for_its_rate(tmp_path, name, codec, shape, is_the_cameras):
    with open_movie(write_video(tmp_path / name, codec, 25, shape), nd.Settings()) as movie:
        if is_the_cameras:
            assert Timing.of(movie, nd.Settings()).dt_s == pytest.approx(0.04)
        else:
            with pytest.raises(nd.DhmmError, match=r"--frame-interval 0\.04"):
                Timing.of(movie, nd.Settings())


def test_times_that_are_exactly_one_second_apart_must_be_confirmed():
    table = pd.DataFrame(harmonic(100), columns=["x_nm", "y_nm"]).assign(time_s=range(100))
    with pytest.raises(nd.DhmmError, match="--frame-interval 1"):
        read_table(table, nd.Settings())
    assert read_table(table, IN_NM).dt_s == 0.04


def test_a_given_interval_does_not_hide_a_change_of_rate():
    movie = open_movie(np.zeros((200, 8, 8), np.uint8), CAMERA)
    movie.times_s = np.cumsum([0.04] * 100 + [0.055] * 100)
    with pytest.raises(nd.DhmmError, match="not evenly spaced"):
        Timing.of(movie, CAMERA)


def test_a_variable_rate_is_not_called_cut_short(tmp_path):
    stamps = np.cumsum(np.resize([41, 41, 38], 400))
    with open_movie(write_video(tmp_path / "a.mp4", "libx264", 1000, (48, 64), stamps.tolist()), CAMERA) as movie:
        assert (len(movie), movie.warnings) == (400, [])
        assert Timing.of(movie, CAMERA).slots.tolist() == list(range(400))


@pytest.mark.parametrize(("pixels", "luma_at"), [("yuyv422", 0), ("uyvy422", 1)])
def test_packed_video_keeps_its_darkest_and_brightest_values(tmp_path, pixels, luma_at):
    luma = np.random.default_rng(0).integers(0, 256, (5, 32, 64), np.uint8)
    with av.open(str(path := tmp_path / "a.avi"), "w") as container:
        stream = container.add_stream("rawvideo", 25)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = 32, 64, pixels
        for image in luma:
            packed, frame = np.full((32, 128), 128, np.uint8), av.VideoFrame(64, 32, pixels)
            packed[:, luma_at::2] = image
            frame.planes[0].update(packed.tobytes())
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    with open_movie(path, CAMERA) as movie:
        np.testing.assert_array_equal(movie[:], luma)


def test_a_stated_pixel_aspect_sets_the_height_unless_both_sides_are_given(tmp_path):
    path = write_video(tmp_path / "a.mp4", "libx264", 25, (48, 64), aspect=Fraction(16, 15))
    with open_movie(path, CAMERA) as movie:
        assert pixel_size_of(movie, nd.Settings(pixel_size=64))[0] == (64, 60)
        assert pixel_size_of(movie, nd.Settings(pixel_size=(64, 62))) == ((64, 62), ())


def test_the_aspect_reaches_the_tracks_and_stays_when_they_are_analysed_again(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", tifffile.imread(SHORT_SAMPLE), resolution=(125, 130))
    result = nd.track(path, nd.Settings(pixel_size=65, frame_interval=0.04))
    assert result.beads.rms_nm.tolist() == pytest.approx(nd.track(SHORT_SAMPLE).beads.rms_nm.tolist(), rel=1e-3)
    result.save(tmp_path / "out")
    assert nd.track(tmp_path / "out", nd.Settings(pixel_size=130)).settings.pixel_size == (130, 125)


def test_a_bayer_sequence_is_refused(tmp_path):
    header = bytearray(8192)
    struct.pack_into("<I24xi", header, 0, 0xFEED, 5)
    struct.pack_into("<3I8x2I4xId", header, 548, 40, 32, 8, 101, 3, 8192, 25.0)
    (tmp_path / "a.seq").write_bytes(bytes(header) + bytes(3 * 8192))
    with pytest.raises(nd.DhmmError, match="Bayer"):
        open_movie(tmp_path / "a.seq", CAMERA)


def test_the_channels_of_a_truncated_file_are_not_read_as_time(tmp_path):
    frames = tifffile.imread(SAMPLE, key=range(40))
    both = np.stack([frames, frames[:, ::-1] // 2], axis=1)
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(both, metadata={"axes": "TCYX"}, compression="zlib")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(nd.DhmmError, match="take turns"):
        open_movie(path, CAMERA)


@pytest.mark.parametrize("header", ["x,y\n", ""])
def test_empty_rows_are_lost_frames_unless_they_are_the_layout(tmp_path, header):
    rows = [f"{x:.1f},{y:.1f}\n" for x, y in harmonic(300)]
    (tmp_path / "spaced.csv").write_text(header + "\n".join(rows))
    rows[100:130] = ["\n"] * 30
    (tmp_path / "lost.csv").write_text(header + "".join(rows))
    spaced, lost = (read_table(tmp_path / name, IN_NM).tracks[0].xy_nm[0] for name in ("spaced.csv", "lost.csv"))
    assert len(spaced) == len(lost) == 300 and np.isfinite(spaced).all()
    assert np.flatnonzero(np.isnan(lost[:, 0])).tolist() == list(range(100, 130))
