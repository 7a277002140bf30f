"""Every option, once: the source of the command line, the forms in napari and run.json."""

import re
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from .errors import DhmmError
from .paths import full_path, stored_path

FORMAT_VERSION = 2  # In version 1 no path begins with ~ or has an alias for a user's folder.
# The first stage of an analysis that the options of each group change.
_STAGES = {
    "Input": "reading",
    "Tracking": "reading",
    "Traces": "fit",
    "Kinetics": "fit",
    "Physics": "fit",
    "Report": "report",
}


def _pair(value: Any) -> Any:
    if isinstance(value, str):
        value = re.split("[xX\N{MULTIPLICATION SIGN}]", value)
        value = value[0] if len(value) == 1 else value
    return value if hasattr(value, "__len__") and not isinstance(value, str) else (value, value)


def _fraction(value: Any) -> Any:
    """Such as 1/30."""
    if isinstance(value, str) and (parts := re.fullmatch(r"\s*(\d+\.?\d*)\s*/\s*(\d+\.?\d*)\s*", value)):
        return float(parts[1]) / float(parts[2]) if float(parts[2]) else value
    return value


def _commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _span(value: Any) -> Any:
    return value.rsplit(":", 2) if isinstance(value, str) else value


def _note(value: Any) -> Any:
    return value.split(":", 1) if isinstance(value, str) else value


def _choice(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _count(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else _choice(value)


def _text(value: Any) -> Any:
    return None if value is None else str(value).strip() or None


def _path(value: Any) -> Any:
    return str(value) if isinstance(value, Path) else value


COLUMN_ROLES = ("x", "y", "time", "frame", "bead", "field", "sheet", "every")


def split_roles(text: str) -> dict[str, str]:
    """'x=A,y=B' as a dict. A name may hold commas itself."""
    before, *parts = re.split(rf"(?:^|,)\s*({'|'.join(COLUMN_ROLES)})\s*=", text, flags=re.IGNORECASE)
    roles = {role.lower(): name.strip() for role, name in zip(parts[::2], parts[1::2], strict=True)}
    unknown = any(re.search(r",\s*\w+\s*=", name) for name in roles.values())
    if before.strip() or unknown or not all(roles.values()) or len(roles) < len(parts) // 2:
        raise ValueError(f"each of {', '.join(COLUMN_ROLES)} may be named once")
    if not roles or ("x" in roles) != ("y" in roles):
        raise ValueError("it must name both x and y, or neither")
    if "every" in roles and not all(re.match(r"[1-9]\d*(:|$)", roles.get(role, "")) for role in ("x", "y", "every")):
        raise ValueError("with every, x and y must be numbers, as in x=1,y=2,every=3")
    return roles


def _roles(text: str) -> str:
    split_roles(text)
    return text


def _in_order(periods: tuple[tuple[str, float, float], ...]) -> tuple[tuple[str, float, float], ...]:
    ordered = sorted(((name.strip(), start_s, end_s) for name, start_s, end_s in periods), key=lambda own: own[1])
    if any(not name or not 0 <= start_s < end_s for name, start_s, end_s in ordered):
        raise ValueError("each needs a name, a start, and an end after that")
    for (name, _, end_s), (later, start_s, _) in pairwise(ordered):
        if start_s < end_s:
            raise ValueError(f"'{later}' begins before '{name}' has ended")
    return tuple(ordered)


Positive = Annotated[float, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]
File = Annotated[str | None, BeforeValidator(_path)]
BeadId = Annotated[str, BeforeValidator(str)]
Point = Annotated[tuple[float, float], BeforeValidator(_commas)]
NamedSpan = Annotated[tuple[BeadId, float, float], BeforeValidator(_span)]
Choice = BeforeValidator(_choice)


def _option(default: Any, title: str, group: str, metavar: str, description: str) -> Any:
    return Field(default, title=title, description=description, json_schema_extra={"group": group, "metavar": metavar})


class Settings(BaseModel):
    """Validated and frozen. ``None`` and ``"auto"`` mean: from the file, or found from the data."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    pixel_size: Annotated[tuple[Positive, Positive], BeforeValidator(_pair)] | None = _option(
        None, "Pixel size (nm)", "Input", "NM", "nm per pixel of the full frame: 65, or 65x62.5 for x by y."
    )
    frame_interval: Annotated[Positive, BeforeValidator(_fraction)] | None = _option(
        None,
        "Frame interval (s)",
        "Input",
        "S",
        "Seconds between stored frames, or rows of a table without times: 0.04, or 1/30.",
    )
    units: Annotated[Literal["px", "nm", "um"], Choice] = _option(
        "px", "Units", "Input", "UNIT", "Of a table whose columns do not say: px (default), nm or um."
    )
    columns: Annotated[str, AfterValidator(_roles)] | None = _option(
        None,
        "Columns",
        "Input",
        "x=NAME,y=NAME",
        "For a table of unknown layout: x=NAME,y=NAME,time=NAME,bead=NAME names its columns (or their numbers from 1), "
        ".mat variables or sheets. A unit may follow a colon, as in time=2:ms. What is not named is recognised. "
        "In a wide table, a star stands for the bead: x=bead_*_x.",
    )
    fields: Annotated[
        Literal["auto", "top-first", "bottom-first", "left-first", "right-first", "progressive"], Choice
    ] = _option(
        "auto",
        "Fields",
        "Input",
        "ORDER",
        "auto, top-first, bottom-first or progressive; left-first or right-first for a rotated recording.",
    )
    position: Index | None = _option(None, "Position", "Input", "N", "Stage position of a file with several, from 0.")
    channel: Index | None = _option(None, "Channel", "Input", "N", "Channel of a file with several, from 0.")
    plane: Index | None = _option(None, "Plane", "Input", "N", "Focal plane of a file with several, from 0.")
    start: Annotated[float, Field(ge=0)] | None = _option(None, "Start (s)", "Input", "S", "Use only what follows.")
    end: Positive | None = _option(None, "End (s)", "Input", "S", "Use only what comes before.")

    contrast: Annotated[Literal["auto", "dic", "bright", "dark"], Choice] = _option(
        "auto", "Contrast", "Tracking", "KIND", "How beads look: auto, dic, bright or dark."
    )
    bead_diameter: Annotated[float, Field(ge=2, le=400)] | None = _option(
        None, "Diameter (px)", "Tracking", "PX", "Width of a bead's image. Default: found from the movie."
    )
    threshold: Annotated[float, Field(gt=0, lt=1)] = _option(
        0.3, "Threshold", "Tracking", "SHARE", "Faintest bead to accept, as a share of the typical one. Default 0.3."
    )
    tracker: Annotated[Literal["fast", "trackpy"], Choice] = _option(
        "fast",
        "Tracker",
        "Tracking",
        "NAME",
        "fast (trackpy on key fields, refined on all), or trackpy on every field, which also follows free beads.",
    )
    background: File = _option(
        None,
        "Background",
        "Tracking",
        "FILE",
        "An image or movie of the camera's view without beads. Default: learned.",
    )
    region: Annotated[tuple[Index, Index, Index, Index], BeforeValidator(_commas)] | None = _option(
        None, "Region", "Tracking", "X0,Y0,X1,Y1", "Track only the beads inside this rectangle, in pixels."
    )
    add_bead: tuple[Point, ...] = _option((), "Add", "Tracking", "X,Y", "Also track the bead here. Repeatable.")
    remove_bead: tuple[Point, ...] = _option((), "Remove", "Tracking", "X,Y", "Ignore what is here. Repeatable.")

    drift: Annotated[Literal["collective", "paper", "self", "none"], Choice] = _option(
        "collective",
        "Drift",
        "Traces",
        "KIND",
        "collective (default; frame by frame where the stage moves), paper (its 20 s means only), self (each bead's "
        "own slow mean) or none.",
    )
    min_rms: Positive | None = _option(None, "RMS (nm) from", "Traces", "NM", "Reject beads that move less than this.")
    max_rms: Positive | None = _option(None, "RMS to", "Traces", "NM", "Reject beads that move more than this.")
    max_axis_ratio: Annotated[float, Field(gt=1)] | None = _option(
        None, "Axis ratio to", "Traces", "RATIO", "Reject more oval beads. Default: 1.25, and more for a short trace."
    )
    include: tuple[BeadId, ...] = _option(
        (), "Include", "Traces", "BEAD", "Fit a bead that screening rejects. Repeatable."
    )
    exclude: tuple[BeadId, ...] = _option((), "Exclude", "Traces", "BEAD", "Leave a bead out. Repeatable.")
    exclude_span: tuple[NamedSpan, ...] = _option(
        (), "Exclude span", "Traces", "BEAD:S:S", "Leave out a bead's points between two times. Repeatable."
    )
    keep_states: tuple[BeadId, ...] = _option(
        (),
        "Keep states",
        "Traces",
        "BEAD",
        "Count this bead's states, even if off the anchor, swaying, disturbed or a lasting change. Repeatable; "
        "'all' for all beads.",
    )

    control: File = _option(
        None, "Control", "Kinetics", "FILE", "A recording of the same beads without protein: pins the unlooped state."
    )
    protein_added: Positive | None = _option(
        None, "Protein added (s)", "Kinetics", "S", "What the recording holds before this time is the control."
    )
    period: Annotated[tuple[NamedSpan, ...], AfterValidator(_in_order)] = _option(
        (),
        "Periods",
        "Kinetics",
        "NAME:S:S",
        "A time with rates of its own, such as buffer:0:240 or '1 nM:300:900'. Repeatable; time outside is left out.",
    )
    looped_control: File = _option(
        None, "Looped control", "Kinetics", "FILE", "Permanently looped beads. With --control: the paper's calibration."
    )
    model: File = _option(
        None, "Model", "Kinetics", "FILE", "A model file, or beausang2007. Default: learned from the data."
    )
    states: Annotated[Literal["auto", 1, 2, 3, 4], BeforeValidator(_count)] = _option(
        "auto", "States", "Kinetics", "N", "Number of states: auto, or 1 to 4."
    )
    dwell_kinds: Annotated[Literal["auto", 1], BeforeValidator(_count)] = _option(
        "auto", "Kinds of dwell", "Kinetics", "N", "Per state: auto (two if the data show them), or 1, as in the paper."
    )
    dead_time: Annotated[float, Field(ge=0)] | None = _option(
        None,
        "Dead time (s)",
        "Kinetics",
        "S",
        "For the resolved dwells, a briefer one joins the dwell before it. Default: the set-up's resolution.",
    )
    pooling: Annotated[Literal["joint"], Choice] = _option(
        "joint", "Pooling", "Kinetics", "KIND", "Only joint is left. kinetics.csv has each bead's own lifetimes."
    )
    change_points: bool = _option(
        False, "Change points", "Kinetics", "", "Search for changes of the kinetics (slower)."
    )

    reference: Annotated[str | None, BeforeValidator(_text)] = _option(
        None, "Reference", "Physics", "CONDITION", "In a study: the condition, or the DNA, to compare the others with."
    )
    ruler: File = _option(
        None, "Ruler", "Physics", "FILE", "Your table of length_bp and rms_nm. It gives states their lengths in bp."
    )
    kd: Annotated[tuple[Positive, Positive], BeforeValidator(_commas)] | None = _option(
        None,
        "K1, K2 (nM)",
        "Physics",
        "K1,K2",
        "Known dissociation constants of the two operators in nM, for a titration.",
    )

    reviewed: tuple[BeadId, ...] = _option(
        (), "Reviewed", "Report", "BEAD", "Mark a bead as looked at, in beads.csv. Repeatable."
    )
    note: tuple[Annotated[tuple[BeadId, str], BeforeValidator(_note)], ...] = _option(
        (), "Note", "Report", "BEAD:TEXT", "Your note on a bead, for beads.csv and the report. Repeatable."
    )
    full_report: bool = _option(
        False,
        "Full report",
        "Report",
        "",
        "Add the comparison with earlier methods, and figures for every bead (slower).",
    )
    figures: Annotated[Literal["svg", "pdf"], Choice] | None = _option(
        None, "Figures", "Report", "FORMAT", "Also save the report's figures as svg or pdf."
    )

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise DhmmError(_explain(error, values)) from None

    @model_validator(mode="after")
    def _consistent(self) -> "Settings":
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"--end ({self.end:g} s) must come after --start ({self.start:g} s).")
        if self.min_rms and self.max_rms and self.max_rms <= self.min_rms:
            raise ValueError(f"--max-rms ({self.max_rms:g} nm) must be above --min-rms ({self.min_rms:g} nm).")
        if self.region and not (self.region[0] < self.region[2] and self.region[1] < self.region[3]):
            raise ValueError("--region is left,top,right,bottom, with left < right and top < bottom.")
        if self.model and (self.control or self.looped_control):
            raise ValueError("--model and the controls are two sources of the step models. Give only one.")
        if self.protein_added and self.control:
            raise ValueError("--protein-added and --control both name the control. Give only one.")
        if self.looped_control and not self.control:
            raise ValueError("--looped-control needs the unlooped --control too. Give both, or neither.")
        if both := set(self.include) & set(self.exclude):
            raise ValueError(f"Bead {min(both)} is in both --include and --exclude. Choose one.")
        if any(end <= start for _, start, end in self.exclude_span):
            raise ValueError("--exclude-span is bead:start:end, with the end after the start.")
        return self

    def replace(self, **changes: Any) -> "Settings":
        """Make a validated copy with these changes. Options that were never given still count as not given."""
        return Settings(**{**self.model_dump(exclude_unset=True), **changes})

    def with_absolute_paths(self) -> "Settings":
        """A copy that means the same from any working folder."""
        named = {name: Path(value) for name in FILE_OPTIONS if (value := getattr(self, name))}
        return self.replace(**{name: path.resolve() for name, path in named.items() if path.exists()})

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults, as plain data that means the same from any folder."""
        return self.with_absolute_paths().model_dump(mode="json", exclude_defaults=True)

    def save(self, path: str | Path) -> None:
        """Write the options that differ from their defaults, for ``--settings``."""
        options = self.changed()
        for name in options.keys() & set(FILE_OPTIONS):
            if Path(options[name]).is_absolute():
                options[name] = stored_path(Path(options[name]))
        self.write(options, Path(path))

    @staticmethod
    def write(options: dict[str, Any], path: Path) -> None:
        path.write_text(tomli_w.dumps({"format_version": FORMAT_VERSION, **options}), encoding="utf-8")

    @classmethod
    def load(cls, path: str | Path) -> "Settings":
        """Read a TOML file. Files that it names are looked for beside it first."""
        path = Path(path)
        if not path.is_file():
            raise DhmmError(f"There is no settings file '{path}'. Check its path.")
        raw = path.read_bytes()
        try:
            stored = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        except UnicodeDecodeError as error:
            raise DhmmError(f"The settings file '{path}' is not Unicode text. Save it as UTF-8.") from error
        except tomllib.TOMLDecodeError as error:
            raise DhmmError(
                f"The settings file '{path}' is not valid TOML: {error}. Write lines such as frame_interval = 0.04, "
                "with text in 'single quotes'."
            ) from error
        values = {name.strip().lower().replace("-", "_"): value for name, value in stored.items()}
        if (version := values.pop("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
            raise DhmmError(f"'{path}' has format version {version}, newer than this napari-dhmm reads. Upgrade it.")
        for name in FILE_OPTIONS:
            if isinstance(text := values.get(name), str):
                file = full_path(text, path.parent)
                # Those that we wrote as paths stay so, also while their file is away.
                values[name] = file if file.exists() or text.startswith(("~/", "./", "../")) else text
        try:
            return cls(**without_retired_options(values))
        except DhmmError as error:
            raise DhmmError(f"In '{path}': {error}") from None


FILE_OPTIONS = ("background", "control", "looped_control", "model", "ruler")


def without_retired_options(stored: dict[str, Any]) -> dict[str, Any]:
    """Read the --pooling separate of releases before 0.3.0 as the default."""
    return {name: value for name, value in stored.items() if (name, value) != ("pooling", "separate")}


def input_files(settings: Settings) -> list[str]:
    return [value for name in FILE_OPTIONS if (value := getattr(settings, name))]


def options_of_group(group: str) -> set[str]:
    extras: dict[str, Any] = {name: option.json_schema_extra for name, option in Settings.model_fields.items()}
    return {name for name, extra in extras.items() if extra["group"] == group}


def options_of_stage(stage: str) -> set[str]:
    """Collect the options that first take effect in "reading", in the "fit" or in the "report"."""
    return {name for group in _STAGES if _STAGES[group] == stage for name in options_of_group(group)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _explain(error: ValidationError, values: dict[str, Any]) -> str:
    first = error.errors()[0]
    if not first["loc"]:
        return first["msg"].removeprefix("Value error, ")
    name = str(first["loc"][0])
    if name not in Settings.model_fields:
        return f"There is no setting '{name}'. The settings are: {', '.join(Settings.model_fields)}."
    return f"{flag(name)} cannot be {values[name]!r}: {first['msg']}. {Settings.model_fields[name].description}"
