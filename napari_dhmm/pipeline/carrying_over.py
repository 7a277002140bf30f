"""A result that is analysed again keeps the options that made it, unless they are given again."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from ..errors import DhmmError
from ..io.result_folder.folder import has_run, read_run
from ..io.result_folder.own_files import JOURNAL_FILES
from ..kinetics.model.step_models import PRESET
from ..settings import FILE_OPTIONS, Settings, flag
from .edits import with_times_stretched
from .reading import is_result_folder

# An option that is given again also takes the place of those that cannot go with it.
_RIVALS = {
    "model": ("control", "looped_control", "states"),
    "control": ("model", "protein_added"),
    "protein_added": ("control", "looped_control"),
}


def carried_options(source: Any, given: Settings, among: Container[str] | None = None) -> dict[str, Any]:
    """Collect the options, of those ``among`` these, that a result was made with and that are not given again.

    There are none unless ``source`` is a result folder.
    """
    if not is_result_folder(source):
        return {}
    then, again = _made_with(Path(source), given), set(given.model_fields_set)
    for name, rivals in _RIVALS.items():
        if getattr(given, name):
            again.update(rivals)
    if "control" in again and not given.control:
        again.add("looped_control")
    then = then.replace(
        include=[bead for bead in then.include if bead not in given.exclude],
        exclude=[bead for bead in then.exclude if bead not in given.include],
    )
    options = then.model_dump(exclude_defaults=True, exclude=again)
    options = {name: value for name, value in options.items() if among is None or name in among}
    _require_the_files(options, Path(source))
    return options


def with_carried_options(source: Any, given: Settings, among: Container[str] | None = None) -> Settings:
    return given.replace(**carried_options(source, given, among))


def _made_with(folder: Path, given: Settings) -> Settings:
    """Read the options of a result. Under a corrected clock, its marked times stay on their frames."""
    if has_run(folder):
        run = read_run(folder)
        then, dt_s = Settings(**run["requested"]), run["clock"]["dt_s"]
    else:
        then = Settings.load(folder / JOURNAL_FILES[1])
        dt_s = then.frame_interval
    if given.frame_interval and given.frame_interval != then.frame_interval:
        return with_times_stretched(then, given.frame_interval / dt_s)
    return then


def _require_the_files(options: dict[str, Any], result: Path) -> None:
    for name in options.keys() & set(FILE_OPTIONS) - {"background"}:  # The tracks have had their background.
        if options[name] != PRESET and not Path(options[name]).exists():
            raise DhmmError(
                f"The result '{result}' was made with {flag(name)} '{options[name]}', which is no longer there. Give "
                f"{flag(name)} with its new place, or {flag(name)} none to do without."
            )
