"""Gather what the stages found into the tables and run.json."""

from pathlib import Path
from typing import Any

import pandas as pd

from .. import __version__
from ..io.movie import Movie
from ..raw_tracks import RawTracks
from ..settings import Settings
from ..traces.clean import Cleaned
from .kinetics_tables import BeadFit, kinetics_tables
from .trace_tables import beads_table, drift_table, tracks_table

_MUCH_LEFT_OUT = 0.2


def describe_input(source: Any) -> dict[str, Any]:
    path = source.path if isinstance(source, Movie) else Path(source) if isinstance(source, str | Path) else None
    if path is None or not path.exists():
        return {"name": source.name if isinstance(source, Movie) else "the table", "path": None}
    status, path = path.stat(), path.resolve()
    return {"name": path.name, "path": str(path), "bytes": status.st_size, "modified_ns": status.st_mtime_ns}


def model_inputs(settings: Settings) -> list[dict[str, Any]]:
    return [describe_input(name) for name in (settings.control, settings.looped_control, settings.model) if name]


def assemble_result(
    recording: RawTracks, settings: Settings, source: dict[str, Any], cleaned: Cleaned, fits: list[BeadFit] | None
) -> dict[str, Any]:
    """The fields of ResultTables. ``fits`` is None where the run stops after tracking."""
    combined = {fit.trace.track.bead: fit.combined for fit in fits or ()}
    tables = {
        "tracks": tracks_table(recording, cleaned.traces, combined),
        "beads": beads_table(recording, cleaned.traces),
        "drift": drift_table(recording, cleaned),
        **({} if fits is None else kinetics_tables(recording, fits)),
    }
    found = {name: recording.found[name] for name in ("fields", "contrast", "bead_diameter") if name in recording.found}
    settings = settings.with_absolute_paths()
    resolved = settings.replace(pixel_size=recording.pixel_size_nm, frame_interval=recording.dt_s, **found)
    run = {
        "version": __version__,
        "input": source,
        "model_inputs": model_inputs(settings),
        "settings": resolved.model_dump(mode="json"),
        "requested": settings.model_dump(mode="json", exclude_defaults=True),
        "found": recording.found,
        "drift_method": cleaned.drift_method,
        "clock": {
            "start_s": recording.start_s,
            "dt_s": recording.dt_s,
            "n_slots": len(recording.frames),
            "fields": list(recording.fields),
        },
        "tables": list(tables),
        "numeric_ids": tables["beads"].bead.dtype.kind == "i",
        "step_models": {str(bead): fit.model.to_dict() for bead, fit in combined.items() if fit.model},
        "input_warnings": list(recording.warnings),
        "warnings": [*recording.warnings, *cleaned.warnings, *([] if fits is None else _fit_warnings(fits, tables))],
    }
    return {"run": run, **tables}


def _fit_warnings(fits: list[BeadFit], tables: dict[str, pd.DataFrame]) -> list[str]:
    warnings, beads = [], tables["beads"].set_index("bead")
    if not fits:
        counts = ", ".join(f"{count} {status}" for status, count in beads.status.value_counts().items())
        warnings.append(
            f"No bead could be fitted ({counts}). {beads.reason.iloc[0]} Use --include to overrule the screening."
        )
        if (beads.status == "short").all():
            warnings[-1] = (
                f"The recording is too short to fit: {beads.usable_s.max():.1f} s are usable. Record a minute at "
                "the least."
            )
    if tables["population"].heterogeneous.any():
        warnings.append(
            "The beads do not share one kinetics, so the pooled values describe none of them. Look at each bead."
        )
    for fit in fits:
        bead, own = fit.trace.track.bead, list(fit.combined.warnings)
        if (
            artefacts := beads.loc[bead, ["stuck_fraction", "outlier_fraction", "lost_fraction"]].sum()
        ) > _MUCH_LEFT_OUT:
            own.append(f"{artefacts:.0%} of its points were left out as stuck, outlying or lost. Look at its trace.")
        if fit.changes:
            own.append(
                f"Its kinetics change {len(fit.changes)} time(s); use the lifetimes of each regime, not their average."
            )
        warnings += [f"Bead {bead}: {text}" for text in own]
    return warnings
