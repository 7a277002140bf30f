"""The Phillips laboratory's recordings: NAME_1_POS.mat, NAME_2_POS.mat, ... in nm, with NAMEINFO.mat beside them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import DhmmError
from ..limits import MAX_POINTS, require_at_most
from .matlab import read_variables
from .matrices import array_points
from .points import Points

_PART = re.compile(r"(.*)_(\d+)_POS\.mat", re.IGNORECASE)
_ANY = re.compile(r"(.*?)(?:_\d+_POS|INFO|ANAL)\.mat", re.IGNORECASE)


def position_files(path: Path) -> dict[int, Path]:
    """By number, the files of the recording that this file or folder belongs to; none if it is no such recording."""
    own = _ANY.fullmatch(path.name)
    if not (path.is_dir() or own):
        return {}
    recordings: dict[str, dict[int, Path]] = {}
    for file in (path if path.is_dir() else path.parent).iterdir():
        if (part := _PART.fullmatch(file.name)) and file.name[0] != ".":
            recordings.setdefault(part[1], {})[int(part[2])] = file
    if own and not path.is_dir():
        return recordings.get(own[1], {})
    if len(recordings) > 1:
        names = ", ".join(sorted(recordings))
        raise DhmmError(f"'{path.name}' holds several recordings ({names}). Give a file of the one you want.")
    return next(iter(recordings.values()), {})


def info_file(part: Path) -> Path:
    return part.with_name(re.sub(_PART, r"\1INFO.mat", part.name))


def joined_points(path: Path, files: dict[int, Path]) -> Points:
    first, last = min(files), max(files)
    parts = {number: _positions(file) for number, file in files.items()}
    length, beads_and_axes = len(parts[first]), parts[first].shape[1:]
    require_at_most((last - first + 1) * parts[first].size / 2, MAX_POINTS, "points", "Check the numbers of the files.")
    xy = np.full(((last - first + 1) * length, *beads_and_axes), np.nan)
    for number, part in parts.items():
        if part.shape[1:] != beads_and_axes or len(part) > length:
            raise DhmmError(f"'{files[number].name}' has other beads or frames than the first file. Move it away.")
        xy[(number - first) * length :][: len(part)] = part
    points = replace(array_points(xy, path.name), length_unit="nm")
    if missing := last - first + 1 - len(files):
        points.warnings.append(f"{missing} position files of '{path.name}' are missing and left as gaps in time.")
    info = info_file(files[first])
    if info.is_file() and (interval_s := read_variables(info).get("acc_time")) is not None:
        return replace(points, rows=points.rows.assign(time=points.rows.frame * interval_s.flat[0]), time_unit="s")
    return points


def _positions(file: Path) -> np.ndarray:
    xy = read_variables(file).get("pm_xy1")
    if xy is None or xy.ndim != 3 or xy.shape[2] != 2:
        raise DhmmError(f"'{file.name}' has no pm_xy1 of frames x beads x 2. Name its variables with --columns.")
    return xy
