"""Video containers, through PyAV. Frames are never scaled or deinterlaced."""

import re
import zlib
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from typing import Any

import av
import numpy as np

from ...arrays import Array
from ...errors import DhmmError
from .movie import Movie, to_grey

# By the number of rows, the frame rates of the television standards.
_BROADCAST_RATES = {480: (29.97,), 486: (29.97,), 576: (25,), 720: (50, 59.94), 1080: (25, 29.97)}
# Where luma and colour take turns in one plane, the byte of the first luma.
_PACKED_LUMA = {"yuyv422": 0, "yvyu422": 0, "uyvy422": 1}


def _runs_at_the_cameras_rate(codec: Any, interval_s: float | None) -> bool:
    """DV and broadcast MPEG-2 are recorded from a video signal, whose standard fixes the rate."""
    rates = _BROADCAST_RATES.get(codec.height, ()) if codec.name in ("dvvideo", "mpeg2video") else ()
    return interval_s is not None and any(abs(rate * interval_s - 1) < 0.002 for rate in rates)


def _codec_tag(path: Path) -> str:
    """The four letters in an AVI's header."""
    with path.open("rb") as file:
        found = re.search(rb"vids([ -~]{4})", file.read(4096))
    return found[1].decode().strip() if found else "unknown"


class VideoMovie(Movie):
    def __init__(self, path: Path) -> None:
        self._source = path
        self._open()
        if not self._container.streams.video:
            self.close()
            raise DhmmError(f"'{path.name}' has no video stream. Give the file that holds the movie.")
        stream = self._container.streams.video[0]
        if stream.codec_context is None:
            self.close()
            raise DhmmError(
                f"'{path.name}' uses the codec '{_codec_tag(path)}', which cannot be decoded. Convert it to TIFF, in "
                "ImageJ for example, or record in another format."
            )
        self._checksums: list[int] = []  # Of each packet in the order of the file, where seeking loses the stamps.
        self._n_hidden = 0  # Frames that an edit has trimmed away.
        stamps, keys = self._index(stream)
        self._stamps_in_file_order = stamps
        codec = stream.codec_context
        deep = codec.format is not None and codec.format.components[0].bits > 8
        super().__init__(path, (len(stamps), codec.height, codec.width), np.uint16 if deep else np.uint8)
        # Without time stamps a frame can be found only by counting from the start.
        shown = None if None in stamps or len(set(stamps)) < len(stamps) else np.sort(stamps)
        # AVI stores no order of display, so its stamps tell of gaps, but not which frame is which.
        self._stamps = None if self._container.format.name == "avi" and codec.has_b_frames else shown
        self._keys = np.array([0]) if self._stamps is None else np.union1d([0], np.searchsorted(self._stamps, keys))
        self.interval_s = 1 / float(rate) if (rate := stream.guessed_rate or stream.average_rate) else None
        self.playback_rate = not _runs_at_the_cameras_rate(codec, self.interval_s)
        self.pixel_aspect = float(stream.sample_aspect_ratio or codec.sample_aspect_ratio or 1)
        if shown is not None and stream.time_base and len(self) > 1:
            self.times_s = shown * float(stream.time_base)
        self._note_missing_end(stream.frames)
        self._decoded: Iterator[Any] = iter(())
        self._next = len(self)

    def _note_missing_end(self, promised: int) -> None:
        """Compare the frames with the number that the header promises, or else with its duration."""
        n_slots, step_s = len(self), self.interval_s or np.inf
        if self.times_s is not None:
            step_s = float(np.median(np.diff(self.times_s)))
            # AVI counts the frames that were dropped, and MP4 only those that it holds.
            n_slots = round((self.times_s[-1] - self.times_s[0]) / step_s) + 1
        if promised:
            missing = promised - self._n_hidden - max(n_slots, len(self))
        else:
            promised = round((self._container.duration or 0) / av.time_base / step_s)
            missing = promised - self._n_hidden - n_slots - round(0.5 / step_s)  # The sound may outlast the picture.
        if missing > 0:
            self.note_cut_short(promised)

    def _open(self) -> None:
        # A file object and no protocols: a playlist that poses as a movie cannot make FFmpeg open anything else.
        self._handle = self._source.open("rb")
        try:
            self._container: Any = av.open(self._handle, mode="r", container_options={"protocol_whitelist": "none"})
        except BaseException:
            self._handle.close()
            raise

    def _index(self, stream: Any) -> tuple[list[Any], list[Any]]:
        """Time stamps of all complete frames, and of the key frames."""
        entries = getattr(stream, "index_entries", ())
        if stream.codec_context.codec.intra_only and 0 < len(entries) == stream.frames:
            size = self._source.stat().st_size
            stamps = [entry.timestamp for entry in entries if entry.size and entry.pos + entry.size <= size]
            return stamps, stamps
        stamps, keys = [], []
        try:
            for packet in self._container.demux(stream):
                self._n_hidden += bool(packet.size and packet.is_discard)
                if packet.size and not (packet.is_corrupt or packet.is_discard):
                    stamps.append(packet.pts)
                    keys += [packet.pts] if packet.is_keyframe else []
                    if self._container.format.name == "mpeg":
                        self._checksums.append(zlib.crc32(packet))
        except av.FFmpegError:
            pass  # Cut short: what was read so far is the movie.
        return stamps, keys

    def _rewind(self, key: int) -> None:
        if key == 0 or self._stamps is None:
            self.close()
            self._open()
        else:
            earlier = self._keys[max(int(np.searchsorted(self._keys, key)) - 2, 0)] if self._checksums else key
            self._container.seek(int(self._stamps[earlier]), stream=self._container.streams.video[0])
        stream = self._container.streams.video[0]
        if not stream.codec_context.is_open:
            stream.codec_context.thread_type = "AUTO"
        restamp = key > 0 and self._checksums and self._stamps is not None
        self._decoded, self._next = self._restamped(stream, key) if restamp else self._container.decode(stream), key

    def _restamped(self, stream: Any, key: int) -> Iterator[Any]:
        """After a seek, an MPEG program stream guesses its stamps. The key frame is known by its bytes instead."""
        assert self._stamps is not None
        at = self._stamps_in_file_order.index(self._stamps[key])
        packets = dropwhile(lambda packet: zlib.crc32(packet) != self._checksums[at], self._container.demux(stream))
        for packet, stamp in zip(packets, [*self._stamps_in_file_order[at:], None], strict=False):
            packet.pts, packet.dts = stamp, None
            yield from packet.decode()

    def _frame(self, index: int) -> Array:
        earlier_keys = self._keys[: np.searchsorted(self._keys, index, side="right")]
        if not earlier_keys[-1] <= self._next <= index:
            self._rewind(int(earlier_keys[-1]))
        # Some containers land after the requested key frame; an earlier one then reaches the frame.
        for fallback in (*earlier_keys[-2:-4:-1], None):
            for frame in self._decoded:
                at = self._next if self._stamps is None else int(np.searchsorted(self._stamps, frame.pts))
                self._next = at + 1
                if at == index:
                    return self._luma(frame)
                if at > index:
                    break
            if fallback is not None:
                self._rewind(int(fallback))
        self._next = len(self)
        return np.zeros(self.shape[1:], self.dtype)  # Undecodable: blank, and so a gap in every track.

    def _luma(self, frame: Any) -> Array:
        layout = frame.format
        if layout.name == "pal8":
            # Grey cameras write 8 bits and leave out the palette, which would make every pixel black.
            if not np.frombuffer(frame.planes[1], np.uint8).reshape(-1, 4)[:, :3].any():
                frame.planes[1].update(np.arange(256, dtype=np.uint8).repeat(4))
            return to_grey(frame.to_ndarray(format="rgb24"))
        if (
            layout.components[0].is_luma
            and (layout.is_planar or layout.name.startswith("gray"))
            and not layout.is_big_endian
            and frame.planes[0].line_size > 0  # Rows that are stored from the bottom up have to be converted.
        ):
            plane = frame.planes[0]
            pixels = np.frombuffer(plane, self.dtype, count=frame.height * plane.line_size // self.dtype.itemsize)
            return pixels.reshape(frame.height, -1)[:, : frame.width]
        if layout.name in _PACKED_LUMA:  # Converted to grey, luma would be stretched, and clipped at 16 and 235.
            rows = np.frombuffer(frame.planes[0], np.uint8).reshape(frame.height, -1)
            return rows[:, _PACKED_LUMA[layout.name] :: 2][:, : frame.width]
        if layout.name == "gray":
            return frame.to_ndarray(format="rgb24")[..., 0]
        return frame.to_ndarray(format="gray" if self.dtype == np.uint8 else "gray16le")

    def close(self) -> None:
        self._container.close()
        self._handle.close()
