"""The result folder on disk: written so that a crash never leaves a mixture, read back whole."""

import json
import shutil
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import TO_OVERWRITE, DhmmError
from ...messages.diagnostics import Diagnostic
from ...settings import without_retired_options
from ..busy_files import move
from .lock import FolderInUse, claimed
from .own_files import (
    JOURNAL_FILES,
    PLAN_FILE,
    RESULT_FILES,
    RUN_FILE,
    SELDOM_WRITTEN,
    edited_files,
    own_files,
    require_ours,
    write_list,
)
from .provenance import with_full_paths

FORMAT_VERSION = 4
_WRITING, _WRITTEN, _REPLACED, _OBSOLETE = ".writing", ".written", ".replaced", ".obsolete"
_HEADLINES_OF_3 = {
    *("may_be_openings", "may_be_disturbances", "levels_unsure", "junk_or_long_loops", "recordings_differ"),
    *("hangs_on_one_bead", "too_few_for_the_stage", "may_be_the_stage", "changes_between_periods", "loopless_periods"),
    *("shortened_or_two_loops", "steady_in_bp", "junk_counted", "replicates_without_lifetimes", "one_replicate"),
    *("rests_on_one_bead", "unseen_dwells"),
}


def is_result(folder: Path) -> bool:
    return (folder / RUN_FILE).is_file() or (folder / _WRITTEN).is_dir() or is_unfinished_live_run(folder)


def is_study(folder: Path) -> bool:
    """One with results of format 1 has no study.json."""
    return (folder / PLAN_FILE).is_file() or all(
        (folder / name).is_file() for name in ("all_beads.csv", "conditions.csv")
    )


def has_run(folder: Path) -> bool:
    """Whether run.json describes what ``load`` would read."""
    return is_result(folder) and not is_unfinished_live_run(folder)


def is_unfinished_live_run(folder: Path) -> bool:
    return all((folder / name).is_file() for name in JOURNAL_FILES) and not (folder / _WRITTEN).is_dir()


def require_writable(folder: Path, overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    if folder.exists() and not folder.is_dir():
        raise DhmmError(f"'{folder}' is a file. Give a folder for the result.")
    finish_commit(folder)
    if "all_beads.csv" in (ours := own_files(folder)):
        raise DhmmError(f"'{folder}' holds a study. Give a single result a folder of its own.")
    require_ours(folder, set(RESULT_FILES) - set(SELDOM_WRITTEN), inputs := list(inputs))
    if not ours and any(source and Path(source).resolve() == folder.resolve() for source in inputs):
        raise DhmmError(f"'{folder}' holds the input's frames, and our pictures would join them. Give another folder.")
    if ours and not overwrite:
        raise DhmmError(f"'{folder}' already holds a result. Choose another folder. {TO_OVERWRITE}")


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(folder: Path, *, adding: bool = False) -> Iterator[Path]:
    """Give a folder to write into. One rename commits it; until then an earlier result is untouched.

    Unless its files are for ``adding``, they take the place of all ours.
    """
    with claimed(folder):
        finish_commit(folder)
        stage = folder / _WRITING
        discard(stage)
        stage.mkdir()
        try:
            yield stage
            _make_room(folder, stage, adding)
        except BaseException:
            discard(stage)
            raise
        try:
            move(stage, folder / _WRITTEN)
        except PermissionError as error:
            raise _kept_beside(stage, error) from error
        finish_commit(folder)


def _make_room(folder: Path, stage: Path, adding: bool) -> None:
    """Marks our earlier files to go. What the user has edited, or has put in the way, is kept under another name."""
    new = set(write_list(stage, beside=folder if adding else None))
    ours = own_files(folder) & new if adding else own_files(folder)
    in_the_way = {name for name in new - ours if (folder / name).exists()}
    for name in edited_files(folder) & ours | in_the_way:
        path = Path(name)
        names = (path.with_stem(f"{path.stem}.yours_{number}") for number in count(1))
        kept = stage / next(name for name in names if not (folder / name).exists())
        kept.parent.mkdir(exist_ok=True)
        shutil.copy2(folder / name, kept)
    for name in ours - new:
        (stage / name).parent.mkdir(exist_ok=True)
        (stage / f"{name}{_OBSOLETE}").touch()


def finish_commit(folder: Path) -> None:
    """Whoever comes next finishes a commit that was interrupted, or waits for one that is under way."""
    while (folder / _WRITTEN).is_dir():
        with suppress(FolderInUse), claimed(folder):
            return _move_into_place(folder)


def _move_into_place(folder: Path) -> None:
    """The old files are all moved out of the way first.

    On Windows that fails for one that another program has open, and can then still be undone.
    """
    if not (written := folder / _WRITTEN).is_dir():
        return
    new = sorted((path for path in written.rglob("*") if path.is_file()), key=lambda path: path.name == RUN_FILE)
    targets = [folder / str(path.relative_to(written)).removesuffix(_OBSOLETE) for path in new]
    resumed, old = (folder / _REPLACED).exists(), {}
    (folder / _REPLACED).mkdir(exist_ok=True)
    try:
        for at, target in enumerate(targets):
            if target.exists():
                move(target, aside := folder / _REPLACED / str(at))
                old[target] = aside
    except PermissionError as error:
        for target, aside in old.items():
            move(aside, target)
        if resumed:  # Some new files may be in place already, so there is no old result to keep.
            raise DhmmError(f"'{error.filename}' is open in another program. Close it and try again.") from error
        discard(folder / _REPLACED)
        raise _kept_beside(written, error) from error
    for path, target in zip(new, targets, strict=True):
        if path.suffix != _OBSOLETE:
            target.parent.mkdir(exist_ok=True)
            try:
                move(path, target)
            except PermissionError:  # A virus scanner is reading the new file, which does not stop us reading it.
                shutil.copyfile(path, target)
    discard(written)
    discard(folder / _REPLACED)
    for emptied in {target.parent for target in old} - {folder}:
        with suppress(OSError):
            emptied.rmdir()


def _kept_beside(new: Path, error: PermissionError) -> DhmmError:
    """Puts a result that cannot take its place where the user can find it."""
    kept = next(path for number in count(1) if not (path := new.with_name(f"new_result_{number}")).exists())
    try:
        new.replace(kept)
    except PermissionError:
        shutil.copytree(new, kept)
        discard(new)
    for marker in kept.rglob(f"*{_OBSOLETE}"):
        marker.unlink()
    return DhmmError(
        f"'{error.filename or new.parent}' is open in another program, or may not be changed. What was in "
        f"'{new.parent}' is untouched, and the new result is in '{kept}'. Use it there, or close the file and save "
        "again."
    )


def write_run(run: dict[str, Any], stage: Path) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **run}, indent=1, allow_nan=False)
    (stage / RUN_FILE).write_text(text + "\n", encoding="utf-8")


def write_picture(image: Array, path: Path) -> None:
    import tifffile  # Slow to load, and a run from a table never needs it.

    tifffile.imwrite(path, image, photometric="minisblack")


def read_picture(path: Path) -> Array | None:
    """None if it is missing or damaged: no number depends on it."""
    if not path.is_file():
        return None
    import tifffile

    try:
        image = tifffile.imread(path)
    except (OSError, ValueError, struct.error):
        return None
    return image if image.ndim == 2 else None


def read_run(folder: Path) -> dict[str, Any]:
    finish_commit(folder)
    if not (folder / RUN_FILE).is_file():
        raise DhmmError(
            f"'{folder}' is not a result folder: it has no {RUN_FILE}. Give a folder that a result was saved in."
        )
    try:
        run = json.loads((folder / RUN_FILE).read_bytes())
        newer = run["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise DhmmError(f"'{folder / RUN_FILE}' is damaged. Restore it, or run the analysis again.") from error
    if newer:
        raise DhmmError(
            f"'{folder}' has format version {run['format_version']}, newer than this napari-dhmm reads "
            f"({FORMAT_VERSION}). Upgrade napari-dhmm."
        )
    try:
        for migrate in (_from_version_1, _from_version_2, _from_version_3)[run["format_version"] - 1 :]:
            run = migrate(run)
    except (AttributeError, KeyError, TypeError) as error:
        raise DhmmError(f"'{folder / RUN_FILE}' is damaged. Restore it, or run the analysis again.") from error
    return {**with_full_paths(run, folder), "format_version": FORMAT_VERSION}


def _from_version_1(run: dict[str, Any]) -> dict[str, Any]:
    """Version 1 fitted every bead alone, and so has no shared states. Its tables are read as they are."""
    return {**run, "pooling": "separate"}


def _from_version_2(run: dict[str, Any]) -> dict[str, Any]:
    """Version 2 has its warnings in words only, and no maps of ovals."""

    def diagnostic(line: str) -> Diagnostic:
        if not line.startswith("Bead ") or ": " not in line:
            return Diagnostic.note(line)
        # An id may hold a colon itself.
        fitted = (bead for bead in run["step_models"] if line.startswith(f"Bead {bead}: "))
        bead = max(fitted, key=len, default=line.removeprefix("Bead ").partition(": ")[0])
        return Diagnostic.note(line.removeprefix(f"Bead {bead}: "), bead)

    diagnostics = [diagnostic(line).as_stored() for line in run["warnings"]]
    return {**run, "diagnostics": diagnostics, "roundings": {}}


def _from_version_3(run: dict[str, Any]) -> dict[str, Any]:
    """Version 3 lists the files that options name in a fixed order, without the options, and the ruler apart.

    Its diagnostics keep their words, since many of its codes have none any more.
    """
    options = [name for name in ("control", "looped_control", "model", "background") if run["requested"].get(name)]
    inputs = dict(zip(options, run.get("model_inputs", ()), strict=False))
    if run.get("ruler"):
        inputs["ruler"] = run["ruler"]
    kept = {key: value for key, value in run.items() if key not in ("model_inputs", "ruler", "solution")}
    settings = {key: without_retired_options(run[key]) for key in ("settings", "requested")}
    diagnostics = [
        found
        | {"said": line.removeprefix(f"Bead {found['bead']}: "), "was_a_headline": found["code"] in _HEADLINES_OF_3}
        for found, line in zip(run["diagnostics"], run["warnings"], strict=True)
    ]
    return {**kept, **settings, "option_inputs": inputs, "diagnostics": diagnostics}
