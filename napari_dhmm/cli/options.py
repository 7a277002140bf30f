"""Command-line options generated from Settings."""

import inspect
import shlex
from collections.abc import Callable, Collection
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import DhmmError
from ..settings import Settings, flag

Command = Callable[..., None]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


def require_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise DhmmError(f"'{path}' exists already. Choose another name, or pass --overwrite to replace it.")
    path.parent.mkdir(parents=True, exist_ok=True)


def as_typed(options: dict[str, Any]) -> str:
    """Write options as they are given on the command line."""
    words = []
    for name, value in options.items():
        field = Settings.model_fields[name]
        extra: Any = field.json_schema_extra
        separator = "x" if name == "pixel_size" else ":" if ":" in extra["metavar"] else ","
        for one in value if field.default == () else [value]:
            parts = one if isinstance(one, tuple) else [one]
            text = separator.join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
            words += [flag(name)] if one is True else [flag(name), shlex.quote(text)]
    return " ".join(words)


def _or_cleared(name: str, value: Any) -> Any:
    """The word 'none' takes back an option that a settings file or an earlier result would bring."""
    default = Settings.model_fields[name].default
    can_be_cleared = default in (None, ()) and name != "reference"  # A condition may well be called so.
    return default if can_be_cleared and value in ("none", ["none"]) else value


def with_settings(*groups: str, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Replace a command's ``settings`` parameter by --settings and the options of these groups."""
    options: dict[str, Any] = {
        "settings_file": Annotated[
            Path | None,
            typer.Option("--settings", metavar="FILE.toml", help="Any of the options, saved once for a microscope."),
        ]
    }
    for name, field in Settings.model_fields.items():
        extra: Any = field.json_schema_extra
        if extra["group"] in groups and name not in without:
            # Values stay text, so that Settings alone decides what is valid and words the error.
            kind = bool if field.annotation is bool else list[str] if field.default == () else str
            option = typer.Option(
                flag(name), metavar=extra["metavar"] or None, help=field.description, rich_help_panel=extra["group"]
            )
            options[name] = Annotated[kind | None, option]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            given = {name: value for name in options if (value := arguments.pop(name)) not in (None, [], ())}
            saved = Settings.load(given.pop("settings_file")) if "settings_file" in given else Settings()
            given = {name: _or_cleared(name, value) for name, value in given.items()}
            command(settings=saved.replace(**given), **arguments)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "settings"]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in options.items()
        ]
        run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
        return run

    return decorate
