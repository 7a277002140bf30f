"""Fields that were simulated outside this project, judged against their true states."""

from dataclasses import dataclass

import numpy as np

import napari_dhmm as nd
from napari_dhmm.messages.numbers import with_interval

from ..doc_tables import DATA, Row
from .common import each_in_a_process
from .judge import RIGHT, WRONG, outcome

QUANTITIES = ("tau_lb_s", "mean_unlooped_dwell_s", "looping_probability")
_SHORT_NAMES = {
    "tau_lb_s": "tau_LB",
    "mean_unlooped_dwell_s": "unlooped",
    "looping_probability": "looped",
    "mean_looped_dwell_s": "looped dwell",
    "loops_ending_in_loss": "cut",
}
UNKNOWN = np.nan
NO_LOOPS = (UNKNOWN, UNKNOWN, 0.0)


@dataclass(frozen=True)
class File:
    """``truth`` holds the ``quantities``. If it is only that ``at_the_end``, the last period is judged."""

    name: str
    truth: tuple[float, ...]
    quantities: tuple[str, ...] = QUANTITIES
    control: str | None = None
    at_the_end: bool = False


FILES = [
    File("hard/kinetics/many_short", (49.4, 83.3, 0.40)),
    File("hard/kinetics/mostly_looped", (123, 34.7, 0.78)),
    File("hard/kinetics/rare_loops", (7.0, 321, 0.02)),
    File("hard/kinetics/brief_loops", (0.89, 31, 0.028)),
    File("hard/kinetics/two_loop_lifetimes", (10.4, UNKNOWN, UNKNOWN)),
    File("hard/kinetics/dna_adsorbs", NO_LOOPS),
    File("hard/kinetics/real_fields", NO_LOOPS),
    File("experiments/brief_wide", (29, 47, 0.39)),
    File("experiments/junk_field", (51, 152, 0.24)),
    File("experiments/junk_control", NO_LOOPS),
    File("experiments/compacted", (15, 28, 0.34), control="experiments/compacted_control"),
    File("experiments/compacted_only", NO_LOOPS, control="experiments/compacted_control"),
    File("experiments/slow_compaction", NO_LOOPS),
    File("experiments/shaking_stage", (16, 21, 0.43)),
    File("experiments/flow_in", (17, 24, 0.42), at_the_end=True),
    File("experiments/late_start", (10, 18, 0.35)),
    File("experiments/depletion", (12, UNKNOWN, UNKNOWN)),
    File("experiments/cleavage", (27, 0.33), ("mean_looped_dwell_s", "loops_ending_in_loss")),
    File("defaults/very_slow", (1315, 1685, 0.44)),
    File("defaults/broad_dwells", (17.6, 21.5, 0.45)),
    File("defaults/kinsoft3", (UNKNOWN, 9.05, 0.327)),
    File("defaults/shallow", (77, 98, 0.45)),
    File("defaults/second_bond_as_loops", NO_LOOPS),
]


def _judged(file):
    result = nd.analyze(
        DATA / f"{file.name}.csv.gz", nd.Settings(control=file.control and DATA / f"{file.control}.csv.gz")
    )
    table = result.periods.drop_duplicates("quantity", keep="last") if file.at_the_end else result.population
    known = {name: truth for name, truth in zip(file.quantities, file.truth, strict=True) if np.isfinite(truth)}
    found = table.set_index("quantity").loc[list(known), ["value", "low", "high"]].to_numpy(float)
    outcomes = [outcome(truth, *numbers) for truth, numbers in zip(known.values(), found, strict=True)]
    measured = "; ".join(with_interval(*numbers) or "empty" for numbers in found)
    if known.get("looping_probability") == 0:
        is_right = WRONG not in outcomes and not (result.summary.verdict == "looping").any()
    else:
        is_right = set(outcomes) == {RIGHT}
    truths = ", ".join(f"{_SHORT_NAMES[name]} {truth:g}" for name, truth in known.items())
    return Row(file.name.rsplit("/")[-1], truths, measured, "intervals that hold the truth", is_right)


def fields():
    return each_in_a_process(_judged, FILES)
