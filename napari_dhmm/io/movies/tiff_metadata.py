"""Pixel size and times from OME, Micro-Manager and ImageJ metadata."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...arrays import Array
from ...settings import Settings
from ..clock import SECONDS

Metadata = tuple[tuple[float, float] | None, float | None, Array | None]
_NM = {"nm": 1.0, "um": 1e3, "\N{MICRO SIGN}m": 1e3, "\N{GREEK SMALL LETTER MU}m": 1e3, "\\u00b5m": 1e3, "micron": 1e3}
_NM |= {"microns": 1e3, "mm": 1e6}
_SECONDS = SECONDS | {"sec": 1.0, "msec": 1e-3, "\N{MICRO SIGN}s": 1e-6}


def calibrated(x_nm: float, y_nm: float) -> tuple[float, float] | None:
    """Acquisition programs write 0 or exactly 1 um where nobody has calibrated."""
    return (float(f"{x_nm:.7g}"), float(f"{y_nm:.7g}")) if min(x_nm, y_nm) > 0 and x_nm != 1000 else None


def read_metadata(file: Any, series: int, sizes: dict[str, int], settings: Settings, n_frames: int) -> Metadata:
    """Pixel size in nm, frame interval in s and per-frame times, each None where the file does not say."""
    try:
        if file.is_ome:
            position = settings.position if sizes.get("R", 1) > 1 and settings.position else series
            chosen = {"C": settings.channel, "Z": settings.plane}
            return _from_ome(
                file.ome_metadata, position, {a: (i or 0) * (sizes.get(a, 1) > 1) for a, i in chosen.items()}, n_frames
            )
        if file.is_micromanager:
            summary = file.micromanager_metadata["Summary"]
            size_nm = float(summary.get("PixelSize_um", 0)) * 1e3
            return calibrated(size_nm, size_nm), float(summary.get("Interval_ms", 0)) / 1e3 or None, None
        if file.is_imagej:
            return _from_imagej(file)
    except (ElementTree.ParseError, LookupError, TypeError, ValueError, ZeroDivisionError):
        pass  # Unreadable metadata is missing metadata: the user is asked for the values.
    return None, None, None


def _from_ome(xml: str, position: int, chosen: dict[str, int], n_frames: int) -> Metadata:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[position]

    def quantity(element: ElementTree.Element, name: str, units: dict[str, float], default: str) -> float:
        return float(element.get(name, 0)) * units.get(element.get(name + "Unit", default), 0)

    stamps = {
        int(plane.attrib["TheT"]): quantity(plane, "DeltaT", _SECONDS, "s")
        for plane in pixels.findall("{*}Plane")
        if "DeltaT" in plane.attrib and all(int(plane.get("The" + axis, 0)) == index for axis, index in chosen.items())
    }
    times_s = np.array([stamps.get(frame, np.nan) for frame in range(n_frames)])
    size_nm = calibrated(quantity(pixels, "PhysicalSizeX", _NM, "um"), quantity(pixels, "PhysicalSizeY", _NM, "um"))
    return size_nm, quantity(pixels, "TimeIncrement", _SECONDS, "s") or None, times_s if len(stamps) > 1 else None


def times_of_images(xml: str, n_frames: int) -> Array | None:
    """Of an OME file with one image per frame."""
    planes = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels/{*}Plane[@DeltaT]")
    times_s = [float(plane.attrib["DeltaT"]) * _SECONDS.get(plane.get("DeltaTUnit", "s"), np.nan) for plane in planes]
    return np.array(times_s) if len(times_s) == n_frames else None


def _from_imagej(file: Any) -> Metadata:
    header = file.imagej_metadata
    unit_nm = _NM.get(str(header.get("unit", "")).lower(), 0)
    per_x, per_y = file.pages.first.resolution
    interval_s = float(header.get("finterval", 0)) * _SECONDS.get(header.get("tunit", "s"), 0)
    return calibrated(unit_nm / per_x, unit_nm / per_y), interval_s or None, None
