"""A methods paragraph from the settings that were really used, and the papers to cite."""

from collections.abc import Iterable, Sequence

import pandas as pd

from ..messages.diagnostics import Diagnostic, has
from ..messages.names import LEFT_OUT_AS
from ..physics.titration import Titration
from ..tables.result import ResultTables
from ..tables.study_tables import StudyTables

_DHMM = (
    "J. F. Beausang and P. C. Nelson, Diffusive hidden Markov model characterization of DNA looping dynamics in "
    "tethered particle experiments, Physical Biology (2007), arXiv:0710.0161."
)
_TITRATION = (
    "Johnson, Lind\N{LATIN SMALL LETTER E WITH ACUTE}n and Phillips, Nucleic Acids Research (2012), equation 1."
)
_TRACKPY = "trackpy, soft-matter/trackpy."
_DRIFTS = {"collective": "the mean of all beads", "self": "each bead's own slow mean"}
_LIMITS = {
    "min_rms": "an RMS under {:g} nm",
    "max_rms": "an RMS over {:g} nm",
    "max_axis_ratio": "an axis ratio over {:g}",
}
_CORRECTIONS = {
    "stage_moved": "Faster motion of the stage was removed with a Wiener filter, from the beads' cross-spectrum.",
    "steady_changes": "A steady change of range was fitted as a smooth curve in time, and divided out.",
    "changes_in_time": "Changes of the rates were found by repeated splitting, and tested by their likelihood.",
    "averaged_over_periods": "Each period had its own rates, with states and bead sizes in common.",
    "switched_on": "The time before a dormant tether began to loop was left out of the rates.",
    "switched_off": "The time after a tether had ceased to loop was left out of the rates.",
    "loops_end_in_loss": "The loss of a bead was fitted as a further way out of each state.",
}


def methods(
    recordings: Sequence[ResultTables], titration: Titration | None = None, study: StudyTables | None = None
) -> tuple[str, list[str]]:
    """The recordings need only their run, beads, kinetics and population."""
    sentences = [*_positions(recordings), *_screening(recordings), *_fit(recordings)]
    papers = [_DHMM] + [_TRACKPY] * any("frame_shape" in recording.run["found"] for recording in recordings)
    if any(recording.settings.ruler for recording in recordings):
        sentences.append("RMS motion was converted to DNA length with our own calibration, and within its range only.")
    if titration and len(titration.table):
        given = titration.table.value[titration.table.quantity != "j_factor"]
        constants = "fixed at {:g} and {:g} nM".format(*given) if titration.constants_given else "free"
        sentences.append(
            "The looping probability of the active beads was fitted against concentration with the two-operator model "
            "(Johnson et al. 2012), with each condition weighted by its uncertainty and the dissociation constants "
            f"{constants}."
        )
        papers.append(_TITRATION)
    if study and len(study.replicates):
        sentences.append(
            "Each replicate was estimated from its own beads, and a condition is the random-effects mean of its "
            "replicates, with a t-interval on their scatter (Hartung-Knapp)."
        )
    if study and len(study.comparisons):
        sentences.append(
            f"Conditions were compared with the reference over {_either(study.comparisons.unit_of_test)}, lifetimes as "
            "ratios, and each quantity's p-values were adjusted for the number of conditions by Holm's method."
        )
    return " ".join([*sentences, "Intervals are 95%."]), papers


def _either(texts: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(texts))


def _positions(recordings: Sequence[ResultTables]) -> list[str]:
    cameras = _either(
        f"{recording.run['clock']['dt_s'] * 1e3:.3g} ms" + " (interlaced)" * (len(recording.run["clock"]["fields"]) > 1)
        for recording in recordings
    )
    version = _either(recording.run["version"] for recording in recordings)
    sentences = [f"Recordings with a frame interval of {cameras} were analysed with napari-dhmm {version}."]
    if movies := [recording.settings for recording in recordings if "frame_shape" in recording.run["found"]]:
        how = _either(
            "found with trackpy and located by fitting their mean image"
            if options.tracker == "fast"
            else "tracked with trackpy"
            for options in movies
        )
        pixels = _either(
            " x ".join(f"{size:g}" for size in dict.fromkeys(options.pixel_size or ())) for options in movies
        )
        sentences.append(f"Beads were {how}, at {pixels} nm per pixel.")
    drifts = _either(
        _DRIFTS[method] for recording in recordings if (method := recording.run["drift_method"]) in _DRIFTS
    )
    sentences.append(f"Drift was subtracted as {drifts}." if drifts else "No drift was subtracted.")
    return sentences + [
        text for code, text in _CORRECTIONS.items() if any(has(recording.diagnostics, code) for recording in recordings)
    ]


def _screening(recordings: Sequence[ResultTables]) -> list[str]:
    beads = pd.concat([recording.beads for recording in recordings])
    accepted, settings = beads[beads.status == "ok"], [recording.settings for recording in recordings]
    sentences = [f"Of {len(beads)} beads, {len(accepted)} were accepted as single, mobile tethers."]
    if (beads.status == "junk").any():
        sentences.append("Tethers that kept one range, unlike the others', and never switched were left out as junk.")
    if limits := _either(
        text.format(value)
        for options in settings
        for name, text in _LIMITS.items()
        if (value := getattr(options, name))
    ):
        sentences.append(f"Beads with {limits} were rejected.")
    if by_hand := sum(len({*options.include, *options.exclude, *options.keep_states}) for options in settings):
        sentences.append(f"The automatic screening was overruled in {by_hand} case{'s' * (by_hand > 1)}.")
    shares = {
        text: accepted[name].mean() for flag, text in LEFT_OUT_AS.items() if (name := f"{flag}_fraction") in accepted
    }
    if left_out := "; ".join(
        f"{text.partition(', as ')[0]} ({share:.1%})" for text, share in shares.items() if share >= 0.0005
    ):
        sentences.append(f"Points were left out that were {left_out}.")
    return sentences


def _step_models(recording: ResultTables) -> str:
    settings = recording.settings
    if settings.model:
        return "as published" if settings.model == "beausang2007" else "from a model file"
    if settings.looped_control:
        return "calibrated on unlooped and looped controls"
    return "learned from the data" + " and from controls without protein" * bool(
        settings.control or settings.protein_added
    )


def _has_two_kinds_of_dwell(found: Diagnostic) -> bool:
    """Earlier formats have it in words only."""
    return found.code.endswith("_exponential") or " are not exponential" in found.values.get("text", "")


def _fit(recordings: Sequence[ResultTables]) -> list[str]:
    if not (fitted := [recording for recording in recordings if recording.run["step_models"]]):
        return []
    pooling = _either(
        "to all beads of a condition together"
        if recording.run["pooling"] == "joint" and recording.population.n_beads.max() > 1
        else "to each bead alone"
        for recording in fitted
    )
    sizes = sorted({len(model["states"]) for recording in fitted for model in recording.run["step_models"].values()})
    chosen = (
        "given"
        if all(recording.settings.states != "auto" or recording.settings.model for recording in fitted)
        else "chosen by the evidence"
    )
    sentences = [
        f"A diffusive hidden Markov model (Beausang and Nelson 2007) was fitted {pooling}, with step models "
        f"{_either(map(_step_models, fitted))}. The number of states ({_either(map(str, sizes))}) was {chosen}."
    ]
    if fields := _either(
        "as one series"
        if "time_step_s" in recording.kinetics and recording.kinetics.time_step_s.nunique() > 1
        else "as two series of one molecule"
        for recording in fitted
        if len(recording.run["clock"]["fields"]) > 1
    ):
        sentences.append(f"The two fields of each frame were fitted {fields}.")
    if any(_has_two_kinds_of_dwell(found) for recording in fitted for found in recording.diagnostics):
        sentences.append("Dwells that were not exponential were fitted with two lifetimes, whose mean is reported.")
    if dead_times := _either(
        f"{time_s:g}" for recording in fitted if (time_s := recording.settings.dead_time) is not None
    ):
        sentences.append(
            f"For the resolved dwells, each dwell under a dead time of {dead_times} s was merged into the one before, "
            "and the time in a state was divided by the number of its dwells that ended."
        )
    return sentences
