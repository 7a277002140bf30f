"""Gather what the stages found into the tables and run.json."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from .. import __version__
from ..io.inputs import Description
from ..io.result_folder.provenance import library_versions
from ..kinetics.field import FieldFit
from ..kinetics.summary.replicates import Quantities
from ..messages.diagnostics import Diagnostic
from ..physics.ruler import Ruler
from ..raw_tracks import RawTracks
from ..settings import Settings
from ..traces.clean import Cleaned
from ..traces.trace import only_ok
from . import notes
from .control_tables import control_rms_nm, control_tables
from .histograms import rms_histogram
from .kinetics_tables import FittedBead, kinetics_tables, states_with_lengths
from .pooled_tables import own_population, pooled_tables
from .range_changes import range_changes_table
from .time_tables import time_tables, titration_of
from .trace_tables import beads_table, drift_table, tracks_table, with_the_review


@dataclass(frozen=True)
class Fitted:
    """The fits of one recording. ``field`` may have had other recordings in it, which ``group`` then names.

    ``parts`` then holds the result of the recording itself, and of its replicate.
    """

    beads: list[FittedBead]
    field: FieldFit
    group: dict[str, Any] | None = None
    parts: Mapping[str, Quantities] | None = None


def assemble_result(
    recording: RawTracks,
    settings: Settings,
    source: Description,
    inputs: Mapping[str, Description],
    cleaned: Cleaned,
    fitted: Fitted | None = None,
) -> dict[str, Any]:
    """Make the fields of ResultTables.

    ``source`` describes the recording's files, and ``inputs`` those that options name. There is nothing ``fitted``
    where the run stops after tracking.
    """
    results = {bead.trace.track.bead: bead.result for bead in fitted.beads} if fitted else {}
    combined = {bead: result.combined for bead, result in results.items()}
    decoded = {bead: fit for bead, fit in combined.items() if not results[bead].is_junk}
    tables = {
        "tracks": tracks_table(recording, cleaned.traces, decoded),
        "beads": with_the_review(beads_table(recording, cleaned.traces, results), settings),
        "drift": drift_table(recording, cleaned),
    }
    diagnostics, of_the_fit = [*map(Diagnostic.note, recording.warnings), *cleaned.diagnostics], {}
    if fitted:
        population = fitted.field.population
        tables |= kinetics_tables(recording, fitted.beads)
        if ruler := Ruler.read(settings.ruler) if settings.ruler else None:
            tables["states"] = states_with_lengths(tables["states"], fitted.beads, recording.dt_s, ruler)
            diagnostics += notes.beyond_the_ruler(tables["states"], ruler)
        tables |= pooled_tables(population, ruler)
        tables |= time_tables(population)
        pooled = (bead.trace for bead in fitted.beads if not bead.result.outlier)
        tables["rms_histogram"] = rms_histogram(
            (only_ok(trace.xy_nm[0], trace.flags[0]) for trace in pooled), recording.dt_s
        )
        if of_the_controls := control_tables(recording, fitted.beads):
            levels_nm = {bead.trace.track.bead: control_rms_nm(bead.control_nm) for bead in fitted.beads}
            tables["beads"]["control_rms_nm"] = tables["beads"].bead.map(levels_nm).round(4)
            tables |= of_the_controls
        if fitted.parts:
            tables["own_population"] = own_population(fitted.parts)
        if len((titration := titration_of(tables["periods"], settings.kd)).table):
            tables["titration"] = titration.table
        diagnostics += map(Diagnostic.note, titration.notes)
        diagnostics += notes.of_the_fit(fitted.beads, population, tables)
        tables["range_changes"] = range_changes_table(diagnostics, ruler)
        of_the_fit = {"pooling": "joint", "group": fitted.group}
    found = {name: value for name, value in recording.found.items() if name in ("fields", "contrast", "bead_diameter")}
    if fitted and population and np.isfinite(dead_time_s := population.quantities["dead_time_s"].value):
        found["dead_time"] = dead_time_s
    settings = settings.with_absolute_paths()
    resolved = settings.replace(pixel_size=recording.pixel_size_nm, frame_interval=recording.dt_s, **found)
    run = {
        "version": __version__,
        "libraries": dict(library_versions()),
        "input": source,
        "option_inputs": dict(inputs),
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
        "roundings": {str(bead): fit.rounding.tolist() for bead, fit in combined.items() if fit.model},
        "trends": {str(bead): astuple(fit.trend) for bead, fit in combined.items() if fit.trend},
        "input_warnings": list(recording.warnings),
        "diagnostics": [found.as_stored() for found in diagnostics],
        "warnings": [found.line() for found in diagnostics if not found.is_a_fact],
        **of_the_fit,
    }
    return {"run": run, **tables, "background": recording.background, "first_frame": recording.first_frame}
