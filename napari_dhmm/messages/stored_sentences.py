"""The sentences for codes that only results of earlier releases hold."""

STORED_HEADLINES = {
    "may_be_openings": (
        "Two readings fit. The {n} brief wide spell(s) were left out as disturbances, which gives a looping "
        "probability of {probability:.2f}. If instead they are the unlooped state, it is {other_probability:.2f}, and "
        "loops last about {other_loop_s:n} s. A control without protein would decide."
    ),
    "may_be_disturbances": (
        "Two readings fit. The widest level, seen only {n} time(s), was taken as unlooped, which gives a looping "
        "probability of {probability:.2f}. If instead it is a disturbance, that is {other_probability:.2f}. A control "
        "without protein would decide."
    ),
    "levels_unsure": (
        "Two readings fit. Which level is unlooped is not certain for bead(s) {beads}: the looping probability is "
        "{probability:.2f} as they were placed, and {other_probability:.2f} otherwise. A control without protein would "
        "decide."
    ),
    "junk_or_long_loops": (
        "{n} bead(s) stay at a looped level throughout, and may be junk or long loops. The looping probability is "
        "{as_junk:.2f} if all are junk, and {as_loops:.2f} if none is. The intervals allow for that doubt."
    ),
    "recordings_differ": (
        "The recordings differ by more than their beads explain: the {quantity:q} runs from {least_s:n} to "
        "{most_s:n} s. The intervals do not hold that scatter. Name each day or chamber as a replicate, and they "
        "will."
    ),
    "hangs_on_one_bead": (
        "The result hangs on bead {beads}: without it, the {quantity:q} would be {without_s:n} s instead of "
        "{value_s:n} s."
    ),
    "too_few_for_the_stage": (
        "The stage moved by {rms_nm:.0f} nm per axis, and {n} beads are too few to tell all of that from their own "
        "motion. Brief dwells may be missed or false. A stuck bead in view, or more beads, would mend it."
    ),
    "may_be_the_stage": (
        "{share:.0%} of the mean square range is slower than a tethered bead moves, as when the stage wanders. That "
        "makes false brief dwells and hides loops. With other beads or a stuck one in view, the collective drift "
        "removes it."
    ),
}

OTHER_STORED = {
    "states_not_found": "{n} states were asked for, but the data show only one.",
    "unequal_ranges": (
        "The beads keep to different ranges, but none was clearly seen to move between them, so this is not counted "
        "as looping. They may be of different sizes. If some may be looped throughout, record for longer or give a "
        "control."
    ),
    "step_models_not_converged": "The fit of the step models did not converge; treat its numbers as rough.",
    "likelihood_fell": (
        "The likelihood fell while the step models were learned, so they may not be the best; treat the numbers as "
        "rough."
    ),
    "not_settled": (
        "After {rounds} rounds of leaving out artefacts and fitting again, more were still being found. Some of what "
        "counts as a state may be none; look at the traces."
    ),
    "heterogeneous_separately": (
        "The beads do not share one kinetics, so the pooled values describe none of them. Look at each bead."
    ),
    "outlier": (
        "Set apart: it moves {rms_nm:.0f} nm RMS, and does not use the shared levels ({levels_nm:.0f} nm, give or take "
        "{tolerance:.0%}) as the others do. It may be another bead or tether. It is not in the pooled result."
    ),
}

GRAVE_STORED = {"step_models_not_converged", "likelihood_fell", "not_settled", "heterogeneous_separately"}
