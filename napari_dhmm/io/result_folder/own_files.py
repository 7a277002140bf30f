"""Which files of a result or study folder are ours. Only those are ever replaced or removed."""

import json
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...errors import DhmmError

RUN_FILE, PLAN_FILE, LIST_FILE = "run.json", "study.json", ".own_files.json"
PICTURES = {"background": "learned_background.tif", "first_frame": "first_frame.tif"}
SHARED_TABLES = ("shared_states", "shared_rates", "shared_components")
POOLED_TABLES = ("population", *SHARED_TABLES)
_BEAD_TABLES = ("tracks", "beads", "drift", "kinetics", "states", "rates", "dwells", "regimes", "components")
TABLES = (
    *_BEAD_TABLES,
    "range_changes",
    "periods",
    "time_course",
    "titration",
    "rms_histogram",
    "own_population",
    "control_tracks",
    "relative_rms_histogram",
    *POOLED_TABLES,
)
RECOVERY_FILES = ("recovery.csv", "recovery.svg", "recovery.txt")  # They go when the result is replaced.
SELDOM_WRITTEN = ("titration.csv", *RECOVERY_FILES)  # A user's file of such a name is no reason to refuse a folder.
SETTINGS_FILES = ("settings.toml", "settings_used.toml")
JOURNAL_FILES = ("live_positions.csv", "live_settings.toml")  # A live run's, until it has written its result.
RESULT_FILES = (
    *(f"{name}.csv" for name in TABLES),
    "report.html",
    RUN_FILE,
    *PICTURES.values(),
    *JOURNAL_FILES,
    *RECOVERY_FILES,
)
_STUDY_TABLES = ("all_beads", "conditions", *SHARED_TABLES, "titration", "ruler")
_NEWER_STUDY_TABLES = ("replicates", "comparisons", "all_dwells", "rms_histograms", "relative_rms_histograms")
STUDY_FILES = (*(f"{name}.csv" for name in (*_STUDY_TABLES, *_NEWER_STUDY_TABLES)), "report.html", PLAN_FILE)
_FIGURE = r"figures/(drift|overview|field|time_course|scheme|bead_[\w.-]*_(trace|checks|methods))\.(pdf|svg|png)"
_STUDY_FIGURE = (
    r"figures/((looping_probability|tau_l[bf]|unlooped_lifetime|resolved_(un)?looped_dwell|rms|titration"
    r"|(relative_)?rms_histograms|(un)?looped_survival|scheme_\d+)"
    r"\.(pdf|svg|csv)|captions\.txt)"
)
_CHECKED_BYTES = 1 << 22  # Saving a longer table again changes its size, or how it begins.


def _fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return f"{path.stat().st_size} bytes, CRC {zlib.crc32(file.read(_CHECKED_BYTES)):08x}"


def _names_in(folder: Path, pattern: str) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.glob(pattern) if path.is_file())


def write_list(stage: Path, beside: Path | None = None) -> list[str]:
    """Record the files of a folder that holds ours alone, and return their names.

    If they are to stand ``beside`` those of another folder, the list has those too.
    """
    new, earlier = {name: _fingerprint(stage / name) for name in _names_in(stage, "**/*")}, {}
    if beside:
        earlier = _listed(beside) or {name: _fingerprint(beside / name) for name in own_files(beside)}
    (stage / LIST_FILE).write_text(json.dumps(earlier | new, indent=1) + "\n", encoding="utf-8")
    return list(new)


def _listed(folder: Path) -> dict[str, str] | None:
    """By name, the fingerprint that each file was written with. The list cannot claim what we never write."""
    try:
        listed = json.loads((folder / LIST_FILE).read_bytes()).items()
    except (OSError, ValueError, AttributeError):
        return None
    known = (*RESULT_FILES, *STUDY_FILES, *SETTINGS_FILES)
    return {name: mark for name, mark in listed if name in known or re.fullmatch(f"{_FIGURE}|{_STUDY_FIGURE}", name)}


def own_files(folder: Path) -> set[str]:
    """The names of those that are there."""
    listed = _listed(folder)
    names = [*(_of_unlisted_result(folder) + _of_unlisted_study(folder) if listed is None else listed)]
    if _begins(folder / JOURNAL_FILES[0], b"bead,field,"):
        names += JOURNAL_FILES
    return {name for name in names if (folder / name).is_file()}


def edited_files(folder: Path) -> set[str]:
    """Those of ours that the user has changed since."""
    listed = _listed(folder) or {}
    return {name for name, mark in listed.items() if (folder / name).is_file() and _fingerprint(folder / name) != mark}


def _begins(path: Path, start: bytes) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return re.sub(rb'[\s"]', b"", file.read(200)).startswith(start)
    return False


def _of_unlisted_result(folder: Path) -> list[str]:
    """Releases before 0.2.0 kept no list, but run.json says what they wrote."""
    if not _begins(folder / RUN_FILE, b"{format_version:"):
        return []
    try:
        run = json.loads((folder / RUN_FILE).read_bytes())
        tables, suffix = [name for name in TABLES if name in run["tables"]], run["settings"].get("figures")
    except (ValueError, KeyError, TypeError, AttributeError):
        tables, suffix = list(TABLES), None
    figures = [name for name in _names_in(folder, f"figures/*.{suffix}") if re.fullmatch(_FIGURE, name)]
    report = ["report.html"] if "kinetics" in tables else []
    return [RUN_FILE, *(f"{name}.csv" for name in tables), *PICTURES.values(), *report, *figures]


def _of_unlisted_study(folder: Path) -> list[str]:
    if not (_begins(folder / PLAN_FILE, b"{format_version:") or _begins(folder / "all_beads.csv", b"file,folder,")):
        return []
    # A study need not have these two, and users give their sheets and rulers the same names.
    headers = {"titration.csv": b"quantity,value,", "ruler.csv": b"length_bp,rms_nm,file,bead"}
    written = [*(f"{name}.csv" for name in _STUDY_TABLES), "report.html", PLAN_FILE]
    return [name for name in written if name not in headers or _begins(folder / name, headers[name])]


def require_ours(folder: Path, names: Iterable[str], inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuses a folder in which writing these ``names`` would cost the user a file, or the run one of its inputs."""
    ours = own_files(folder)
    at_stake = [name for name in sorted({*names, *ours}) if (folder / name).exists()]
    remedy = f"Write to a folder of its own, such as '{folder / 'results'}'."
    for source in (Path(source) for source in inputs if source and Path(source).exists()):
        if any(source.samefile(folder / name) for name in at_stake):
            raise DhmmError(f"'{source}' is an input, and the output in '{folder}' would replace it. {remedy}")
    for name in at_stake:
        if name not in ours:
            raise DhmmError(f"'{folder / name}' was not written by napari-dhmm, which needs that name. {remedy}")
