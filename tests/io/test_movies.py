import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
from helpers import CAMERA, SAMPLE, SHORT_SAMPLE, write_micro_manager
from PIL import Image

import napari_dhmm as nd
from napari_dhmm.io.movies.timing import Timing
from napari_dhmm.io.sources import open_movie
from napari_dhmm.raw_tracks import UnconfirmedInterval

FRAMES = np.random.default_rng(0).integers(1, 250, (12, 32, 40)).astype(np.uint8)
DEEP = FRAMES.astype(np.uint16) * 257


def read(path, **options):
    with open_movie(path, nd.Settings(**options)) as movie:
        return movie[:], movie


def page_by_page(path, frames, **options):
    for frame in frames:
        tifffile.imwrite(path, frame, append=True, **options)


TIFFS = {
    "plain": lambda path, frames: tifffile.imwrite(path, frames),
    "big": lambda path, frames: tifffile.imwrite(path, frames, bigtiff=True, byteorder=">"),
    "lzw": lambda path, frames: tifffile.imwrite(path, frames, compression="lzw"),
    "imagej": lambda path, frames: tifffile.imwrite(path, frames, imagej=True, metadata={"axes": "TYX"}),
    "imagej_unlabelled": lambda path, frames: tifffile.imwrite(path, frames, imagej=True, metadata={"axes": "ZYX"}),
    "imagej_one_page": lambda path, frames: tifffile.imwrite(
        path, frames, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "ome": lambda path, frames: tifffile.imwrite(path, frames, ome=True, metadata={"axes": "TYX"}),
    "appended": page_by_page,
    "bare_pages": lambda path, frames: page_by_page(path, frames, metadata=None),
    "rgb": lambda path, frames: tifffile.imwrite(path, np.stack([frames] * 3, axis=-1), photometric="rgb"),
}


@pytest.mark.parametrize("kind", TIFFS)
@pytest.mark.parametrize("frames", [FRAMES, DEEP], ids=["8", "16"])
def test_tiff_flavours(tmp_path, kind, frames):
    TIFFS[kind](tmp_path / "a.tif", frames)
    got, movie = read(tmp_path / "a.tif")
    np.testing.assert_array_equal(got, frames)
    assert movie.warnings == [] and movie.pixel_size_nm is None and movie.interval_s is None


@pytest.mark.parametrize("kind", TIFFS)
def test_a_truncated_tiff_gives_the_frames_that_it_has(tmp_path, kind):
    TIFFS[kind](path := tmp_path / "a.tif", DEEP)
    path.write_bytes(path.read_bytes()[: int(0.55 * path.stat().st_size)])
    got, movie = read(path)
    assert 6 <= len(got) <= 8 and f"cut short: {len(got)}" in movie.warnings[0]
    np.testing.assert_array_equal(got, DEEP[: len(got)])


def test_metadata_and_dropped_frames(tmp_path):
    metadata = {"axes": "TYX", "unit": "um", "finterval": 0.03}
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, resolution=(1 / 0.065, 1 / 0.0625), metadata=metadata)
    movie = read(tmp_path / "a.tif")[1]
    assert (*movie.pixel_size_nm, movie.interval_s) == pytest.approx((65, 62.5, 0.03))
    slots = [*range(30), 32, 33]
    frames = tifffile.imread(SHORT_SAMPLE)[np.arange(32) % 30]
    metadata = {
        "axes": "TYX",
        "PhysicalSizeX": 0.065,
        "PhysicalSizeY": 0.0625,
        "Plane": {"DeltaT": [0.04 * s for s in slots]},
    }
    tifffile.imwrite(tmp_path / "b.ome.tif", frames, metadata=metadata)
    result = nd.track(tmp_path / "b.ome.tif")
    assert result.tracks.query("frame == 30").time_s.min() == pytest.approx(32 * 0.04)
    assert "2 frames were dropped" in result.warnings[0]


def test_late_time_stamps_are_not_dropped_frames():
    movie = open_movie(FRAMES, CAMERA)
    movie.times_s = (np.arange(12) + np.r_[[0] * 5, 0.7, [0] * 6]) * 0.04
    assert Timing.of(movie, nd.Settings()).slots.tolist() == list(range(12))


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}, {}])
def test_channels_are_chosen_and_never_read_as_time(tmp_path, flavour):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES.reshape(6, 2, 32, 40), metadata={"axes": "TCYX"}, **flavour)
    with pytest.raises(nd.DhmmError, match=r"2 channels.*--channel"):
        read(tmp_path / "a.tif")
    np.testing.assert_array_equal(read(tmp_path / "a.tif", channel=1)[0], FRAMES[1::2])


def test_an_ome_set_in_several_files(tmp_path):
    blocks = "".join(
        f'<TiffData FirstT="{4 * part}" IFD="0" PlaneCount="4">'
        f'<UUID FileName="m{part}.ome.tif">urn:uuid:{part}</UUID></TiffData>'
        for part in range(3)
    )
    for part in range(3):
        xml = (
            '<?xml version="1.0"?>'
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{part}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="40" SizeY="32" '
            'SizeC="1" SizeZ="1" SizeT="12"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
            f"{blocks}</Pixels></Image></OME>"
        )
        tifffile.imwrite(
            tmp_path / f"m{part}.ome.tif",
            FRAMES[4 * part : 4 * part + 4],
            description=xml,
            metadata=None,
            photometric="minisblack",
        )
    np.testing.assert_array_equal(read(tmp_path / "m0.ome.tif")[0], FRAMES)
    (tmp_path / "m1.ome.tif").unlink()
    assert "4 frames" in read(tmp_path / "m0.ome.tif")[1].warnings[0]


def test_a_folder_is_read_in_natural_order_with_its_gaps(tmp_path):
    numbers = [1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 13]
    for number, frame in zip(numbers, FRAMES, strict=True):
        Image.fromarray(frame).save(tmp_path / f"img{number}.png")
    got, movie = read(tmp_path)
    np.testing.assert_array_equal(got, FRAMES)
    assert (Timing.of(movie, CAMERA).slots + 1).tolist() == numbers
    Image.fromarray(FRAMES[0]).save(tmp_path / "overview.png")
    with pytest.raises(nd.DhmmError, match="more than one series"):
        read(tmp_path)


def test_channels_in_a_folder_are_chosen(tmp_path):
    for index, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"img_channel{index % 2:03}_position000_time{index // 2:09}_z000.tif", frame)
    with pytest.raises(nd.DhmmError, match="--channel"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, channel=1)[0], FRAMES[1::2])


def write_video(path, codec, pixels="yuv420p", shape=(48, 64), skip=()):
    """Frame n is flat, with luma 20 + 3 n."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, {"g": "10"})
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *shape, pixels
        for index in sorted(set(range(60)) - set(skip)):
            planes = np.full((shape[0] * 3 // 2, shape[1]), 128, np.uint8)
            planes[: shape[0]] = 20 + 3 * index
            frame = av.VideoFrame.from_ndarray(planes, "yuvj420p" if "j" in pixels else "yuv420p")
            frame.pts, frame.time_base = index, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def confirmed(movie):
    """Time the movie as a user does who confirms the interval that is offered."""
    try:
        return Timing.of(movie, nd.Settings())
    except UnconfirmedInterval as offer:
        return Timing.of(movie, nd.Settings(frame_interval=offer.interval_s))


VIDEOS = [
    ("a.mp4", "libx264"),
    ("a.mov", "libx264"),
    ("a.mkv", "libx264"),
    ("a.avi", "libx264"),
    ("a.mkv", "ffv1"),
    ("a.avi", "mpeg4"),
    ("a.avi", "rawvideo"),
]


@pytest.mark.parametrize(
    "video", [*VIDEOS, ("a.avi", "mjpeg", "yuvj420p"), ("a.dv", "dvvideo", "yuv420p", (576, 720))], ids=str
)
def test_video_frames_are_found_in_any_order(tmp_path, video):
    write_video(tmp_path / video[0], *video[1:])
    with open_movie(tmp_path / video[0], nd.Settings()) as movie:
        order = [59, 0, 33, 34, 12, 11, 58, 20]
        assert len(movie) == 60 and movie.warnings == []
        jumping, in_sequence = [movie[index] for index in order], movie[:]
        np.testing.assert_array_equal(jumping, in_sequence[order])
        assert np.mean(in_sequence.mean(axis=(1, 2)) - 3 * np.arange(60)) == pytest.approx(20, abs=0.7)
        assert confirmed(movie).dt_s == pytest.approx(0.04)


@pytest.mark.parametrize("video", [("a.mkv", "ffv1"), ("a.avi", "mjpeg", "yuvj420p"), ("a.mp4", "libx264")], ids=str)
def test_frames_dropped_from_a_video_are_gaps(tmp_path, video):
    write_video(tmp_path / video[0], *video[1:], skip=[20, 21])
    timing = confirmed(read(tmp_path / video[0])[1])
    assert timing.slots[19:21].tolist() == [19, 22] and timing.dt_s == pytest.approx(0.04)


@pytest.mark.parametrize(("saved", "codec"), [(30, "mjpeg"), (30, "libx264"), (60, "libx264"), (25, "libx264")])
def test_a_video_that_was_saved_at_another_rate_gets_its_own_back(tmp_path, saved, codec):
    frames = tifffile.imread(SAMPLE, key=range(400))[:, :24, :48]
    shown = (
        (np.arange(400 * saved // 25) * 25 // saved)
        if saved != 25
        else np.where(np.arange(400) % 37 == 9, -1, 0) + np.arange(400)
    )
    with av.open(str(path := tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream(codec, saved, {"crf": "10"})
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = 24, 48, "yuvj420p"
        for index in shown:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frames[index]), "gray")))
        container.mux(stream.encode())
    with open_movie(path, nd.Settings()) as movie:
        timing = confirmed(movie)
    assert timing.dt_s == pytest.approx(0.04, rel=5e-3) and len(timing.slots) == pytest.approx(len(set(shown)), abs=1)
    assert set(range(400)) - set(timing.slots) == set(range(400)) - set(shown)


def test_micro_manager_positions_channels_and_a_missing_file(tmp_path):
    for position in (0, 1):
        for part, times in enumerate((range(4), range(4, 8), range(8, 12))):
            name = f"run_MMStack_Pos{position}{f'_{part}' * bool(part)}.ome.tif"
            planes = [
                (FRAMES[t] + 2 * position + c, t, c, position, (30 + 10 * position) * t) for t in times for c in (0, 1)
            ]
            write_micro_manager(tmp_path / name, planes)
    with pytest.raises(nd.DhmmError, match="2 positions"):
        read(tmp_path, channel=0)
    with pytest.raises(nd.DhmmError, match="2 channels"):
        read(tmp_path / "run_MMStack_Pos1.ome.tif")
    got, movie = read(tmp_path / "run_MMStack_Pos1_2.ome.tif", channel=1)
    np.testing.assert_array_equal(got, FRAMES + 3)
    assert movie.pixel_size_nm == (65, 65) and Timing.of(movie, nd.Settings()).dt_s == pytest.approx(0.04)
    (tmp_path / "run_MMStack_Pos0_1.ome.tif").unlink()
    movie = read(tmp_path, channel=0, position=0)[1]
    assert (
        Timing.of(movie, nd.Settings()).slots.tolist() == [0, 1, 2, 3, 8, 9, 10, 11] and "4 frames" in movie.warnings[0]
    )


def test_ndtiff_has_its_measured_times(tmp_path):
    write_micro_manager(
        path := tmp_path / "a_NDTiffStack.tif", [(frame, t, 0, 0, 50 * t) for t, frame in enumerate(FRAMES)]
    )
    with tifffile.TiffFile(path) as file, (tmp_path / "NDTiff.index").open("wb") as index:
        for t, page in enumerate(file.pages):
            for text in (f'{{"time": {t}}}'.encode(), path.name.encode()):
                index.write(struct.pack("<I", len(text)) + text)
            tag = page.tags[51123]
            index.write(struct.pack("<IiiiiIii", page.dataoffsets[0], 40, 32, 0, 0, tag.valueoffset, tag.count, 0))
    got, movie = read(tmp_path)
    np.testing.assert_array_equal(got, FRAMES)
    assert Timing.of(movie, nd.Settings()).dt_s == pytest.approx(0.05)


def test_an_interval_that_was_only_requested_has_to_be_confirmed():
    movie = open_movie(FRAMES, CAMERA)
    movie.interval_s, movie.interval_is_requested = 0.01, True
    with pytest.raises(nd.DhmmError, match=r"only what was requested.*--frame-interval 0\.01"):
        Timing.of(movie, nd.Settings())


def test_a_truncated_video_gives_the_frames_that_it_has(tmp_path):
    write_video(path := tmp_path / "a.avi", "rawvideo")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    got, movie = read(path)
    assert 25 < len(got) < 31 and f"{len(got)} of 60" in movie.warnings[0]
    assert got[-1].mean() == 20 + 3 * (len(got) - 1)


@pytest.mark.parametrize(
    "name", ["a.tif", "a.avi", "a.nd2", "a.seq", "a.png", "a.mat", "a.npy", "a.xlsx", "a.csv", "a.gz", "a.docx"]
)
def test_noise_under_any_name_gets_a_clear_error(tmp_path, name):
    (tmp_path / name).write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(nd.DhmmError, match=name):
        nd.track(tmp_path / name, CAMERA)


def test_a_huge_frame_is_refused_before_it_is_read():
    with pytest.raises(nd.DhmmError, match="over the limit"):
        nd.track(np.broadcast_to(np.uint8(0), (2, 20_000, 20_000)), CAMERA)
