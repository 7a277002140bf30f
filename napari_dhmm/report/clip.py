"""An MP4 clip of the movie with the overlay, in square pixels."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..progress import Progress
from .marks import COLOURS, SIZES, SYMBOLS, Marks, legend

_WIDTH, _FOOTER = 768, 32
_STAR_TURNS = enumerate(np.linspace(0, 2 * np.pi, 10, endpoint=False))
_CORNERS: dict[str, list[tuple[float, float]]] = {
    "square": [(-1, -1), (1, -1), (1, 1), (-1, 1)],
    "diamond": [(-1, 0), (0, -1), (1, 0), (0, 1)],
    "triangle_up": [(0, -1), (0.87, 0.5), (-0.87, 0.5)],
    "triangle_down": [(0, 1), (0.87, -0.5), (-0.87, -0.5)],
    "hbar": [(-1, -0.35), (1, -0.35), (1, 0.35), (-1, 0.35)],
    "vbar": [(-0.35, -1), (0.35, -1), (0.35, 1), (-0.35, 1)],
    "arrow": [(1, 0), (-0.7, 0.7), (-0.3, 0), (-0.7, -0.7)],
    "star": [(np.sin(turn) / (1 + at % 2), -np.cos(turn) / (1 + at % 2)) for at, turn in _STAR_TURNS],
}


def _mark(draw: ImageDraw.ImageDraw, x: float, y: float, radius: float, kind: int) -> None:
    colour, box, width = str(COLOURS[kind]), (x - radius, y - radius, x + radius, y + radius), max(round(radius / 9), 2)
    if SYMBOLS[kind] == "disc":
        draw.ellipse(box, outline=colour, width=width)
    elif corners := _CORNERS.get(SYMBOLS[kind]):
        draw.polygon([(x + radius * right, y + radius * down) for right, down in corners], outline=colour, width=width)
    elif SYMBOLS[kind] == "cross":
        draw.line((x - radius, y, x + radius, y), colour, width)
        draw.line((x, y - radius, x, y + radius), colour, width)
    else:
        draw.line(box, colour, width)
        draw.line((box[0], box[3], box[2], box[1]), colour, width)


def write_clip(
    path: Path, movie: Any, marks: Marks, frames: range, limits: tuple[float, float], dt_s: float, progress: Progress
) -> None:
    """``limits`` are the grey values shown as black and white."""
    (rows, columns), (x_nm, y_nm) = movie.shape[1:3], marks.pixel_size_nm
    width = max(min(columns, 1920) // 2 * 2, _WIDTH)
    height = max(round(rows * y_nm / x_nm * width / columns / 2) * 2, 2)
    zoom, font = np.array([width / columns, height / rows]), ImageFont.load_default(15)
    backdrop = _footer(width, height, marks, x_nm / zoom[0], font)
    partial = path.with_name(path.name + ".partial")
    try:
        with av.open(str(partial), "w", format="mp4") as container:
            stream = container.add_stream(
                "libx264", Fraction(1 / dt_s).limit_denominator(1001), {"crf": "20", "preset": "veryfast"}
            )
            codec = stream.codec_context
            codec.width, codec.height, codec.pix_fmt = width, height + _FOOTER, "yuv420p"
            for done, frame in enumerate(frames):
                progress("Writing the clip", done, len(frames))
                grey = np.clip(
                    (np.asarray(movie[frame], np.float32) - limits[0]) * 255 / max(limits[1] - limits[0], 1e-12), 0, 255
                )
                picture, now = backdrop.copy(), marks.at(frame)
                picture.paste(Image.fromarray(grey.astype(np.uint8)).resize((width, height), Image.Resampling.BILINEAR))
                draw, radius = ImageDraw.Draw(picture), marks.ring_px * zoom[0] / 2
                for bead, (x, y), kind in zip(now.beads, (now.xy_px + 0.5) * zoom, now.kinds, strict=True):
                    _mark(draw, x, y, radius * SIZES[kind], kind)
                    draw.text((x + 0.75 * radius, y - 0.75 * radius), str(bead).replace("\n", " "), "white", font, "lb")
                draw.text((8, 6), f"{now.time_s:.2f} s", "white", font, stroke_width=2, stroke_fill="black")
                container.mux(stream.encode(av.VideoFrame.from_ndarray(np.asarray(picture), "rgb24")))
            container.mux(stream.encode())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _footer(width: int, height: int, marks: Marks, nm_per_px: float, font: Any) -> Image.Image:
    picture = Image.new("RGB", (width, height + _FOOTER))
    draw, x, y = ImageDraw.Draw(picture), 16.0, height + _FOOTER / 2
    for kind, name in legend(marks).items():
        _mark(draw, x, y, 8 * SIZES[kind], kind)
        draw.text((x + 13, y), name, "white", font, "lm")
        x += 36 + draw.textlength(name, font)
    decade = 10 ** np.floor(np.log10(90 * nm_per_px))
    bar_nm = max(step * decade for step in (1, 2, 5) if step * decade <= 90 * nm_per_px)
    left = width - 10 - bar_nm / nm_per_px
    draw.line((left, y, width - 10, y), "white", 4)
    draw.text((left - 6, y), f"{bar_nm:g} nm", "white", font, "rm")
    return picture
