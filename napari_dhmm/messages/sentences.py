"""The sentence for each code of a diagnostic. Names in braces are its values."""

from .stored_sentences import GRAVE_STORED, OTHER_STORED, STORED_HEADLINES

_SHORTENED = (
    "The beads switch, but are never at their controls' level. So their widest level was taken as unlooped: the "
    "protein shortens it by {share:.0%}, from {before_nm:.0f} to {after_nm:.0f} nm RMS."
)
_IN_NM_PER_S = "it shortens by {nm_per_s[0]:.3g} nm/s ({nm_per_s[1]:.3g} to {nm_per_s[2]:.3g})."

# These change what the numbers mean, and so stand beside them, in this order.
HEADLINES = {
    "most_beads_mismatch": (
        "The step model does not describe {n} of {n_fitted} bead(s), so they have no lifetimes. Check the units and "
        "the pixel size, or leave out the model so that it is learned from the recording."
    ),
    "slow_motion": (
        "{share:.0%} of the mean square range is slower than a tethered bead moves, as when the stage wanders. That "
        "would make false dwells and hide loops, so there are no lifetimes. With other beads or a stuck one in view, "
        "the collective drift removes it."
    ),
    "two_readings": (
        "Two readings fit. With levels of {levels_nm:.0f} nm RMS the looping probability is {probability:.2f}, and "
        "with {other_nm:.0f} nm it is {other_probability:.2f}. The intervals hold both, and a value on which they "
        "disagree is empty. A control without protein, or more beads, would decide."
    ),
    "control_loops": (
        "The control loops: beads were looped before the protein was added. Where a bead's control shows that, its "
        "unlooped state was learned from the recording instead."
    ),
    "changes_in_time": (
        "The kinetics are not constant: they change at about {times_s:.0f} s. Each period has its own rates."
    ),
    "changes_between_periods": "The kinetics are not constant, so each period has its own rates.",
    "switched_on": (
        "The kinetics are not constant: {n} tether(s) began to loop late, each at its own time, after {mean_s:n} s on "
        "average. That dormant time is not in the lifetimes or the pooled looping probability."
    ),
    "switched_off": (
        "The kinetics are not constant: {n} tether(s) ceased to loop, each at its own time, after {mean_s:n} s on "
        "average. That dormant time is not in the lifetimes or the pooled looping probability."
    ),
    "averaged_over_periods": "The pooled numbers are only an average over {n} periods. Quote those of each period.",
    "loopless_periods": "There are no loops at {spans} s, and that time is not in the pooled numbers.",
    "changes_within_a_period": "The rates change within the period '{name}', so its numbers are an average. Divide it.",
    "flow": "A flow pushed all beads one way from {start_s:.0f} to {end_s:.0f} s. That time was left out.",
    "lost_without_loops": (
        "{n} beads left for good, or their tracks stop early, and no loop was seen. Loops that soon end in a cut may "
        "have been too brief to show."
    ),
    "loops_end_in_loss": (
        "{n} bead(s) left for good, and {share:.0%} of the loops end that way, as in a cut. Loops last {dwell_s:n} s "
        "whatever ends them; the loop lifetime is longer, as it counts only opening."
    ),
    "shorter_than_without_protein": (
        "The level taken as unlooped ({rms_nm:.0f} nm RMS) is shorter than in the study's condition without protein "
        "({reference_nm:.0f} nm). Either the protein shortens all DNA, or this level is a loop that hardly ever opens."
    ),
    "shorter_throughout": (
        "No bead switches, but {n} stay(s) at {after_nm:.0f} nm RMS, against {before_nm:.0f} nm when unlooped. That is "
        "either compaction of the DNA or a loop that never opens, so no looping probability is given."
    ),
    "shortened": _SHORTENED,
    "shortened_or_two_loops": _SHORTENED + " With so few beads, both levels may instead be loops.",
    "steady_changes": (
        "The range of {n} bead(s) changes steadily, from {before_nm:.0f} to {after_nm:.0f} nm RMS: "
        + _IN_NM_PER_S
        + " That is no looping. Any loops were measured on top of it, and levels are those at the start."
    ),
    "steady_in_bp": "By the ruler, it shortens by {bp_per_s[0]:.3g} bp/s ({bp_per_s[1]:.3g} to {bp_per_s[2]:.3g}).",
    "steps": (
        "{n} bead(s) changed range once and never back. That is not counted as looping; if it were, the looping "
        "probability would be {other_probability:.2f} instead of {probability:.2f}."
    ),
    "junk_counted": "{n} of {n_beads} tethers are junk, which never switches, and are left out.",
    "loops_set_apart": (
        "Most beads that loop ({n}) are of another size than the rest, and are not in the pooled numbers. If the rest "
        "are the junk, leave those out and fit again."
    ),
    "replicates_without_lifetimes": (
        "{n} of {n_replicates} replicates show too few loops for a lifetime of their own, so the lifetimes are those "
        "of all beads together."
    ),
    "one_replicate": "There is one replicate, so the intervals hold none of the scatter between days or chambers.",
    "rests_on_one_bead": "The lifetimes rest on bead {beads} alone: without it, there is no sign of looping.",
    "stage_hides_the_beads": (
        "The stage moved by {rms_nm:.0f} nm per axis, and the beads are too few to tell that from their own motion. So "
        "there are no lifetimes. A stuck bead in view, or more beads, would mend it."
    ),
    "unseen_dwells": (
        "Most fitted dwells are too brief to be seen one by one, and the lifetimes count them. The {n} loop(s) that "
        "can be seen last {loop_s:n} s on average, and take {share:.0%} of the time."
    ),
    **STORED_HEADLINES,
}

_OF_THE_STATES = {
    "weak_state": "There is weak evidence for {n} states ({rms_nm:.0f} nm RMS).",
    "states_forced": "The data do not support {n} states; they were fitted because you asked for them.",
    "too_fast": (
        "The bead's range also fluctuates too fast to follow. If that is looping, it is too fast to measure with this "
        "bead and frame rate, and the numbers given do not count it."
    ),
    "rates_not_converged": "The fit did not converge; treat its numbers as rough.",
}

_KINDS_OF_DWELL = (
    "{brief_weight:.0%} last {brief_s[0]:n} s ({brief_s[1]:n}-{brief_s[2]:n}) and {long_weight:.0%} last "
    "{long_s[0]:n} s ({long_s[1]:n}-{long_s[2]:n}). The {mean:q} is their mean, and its interval allows for this."
)
_OF_THE_RATES = {
    "heterogeneous": (
        "The beads that loop do not share one kinetics. The pooled lifetimes are those of the typical bead; see their "
        "spread, and each bead's own."
    ),
    "not_at_equilibrium": (
        "The beads did not start at equilibrium, as when protein has just been added. The lifetimes allow for that, "
        "but the looping probability is only the average over this recording."
    ),
    "beads_lost": "{n} bead(s) left for good, or their tracks stop early. That is not seen to come with looping.",
    "empty_period": "No bead was seen in the period '{name}', so it has no numbers.",
    "over_replicates": "The pooled values are means over {n} replicates, whose scatter is in their intervals.",
    "over_recordings": (
        "The pooled values are means over {n} recordings, whose scatter is in their intervals. If several are of one "
        "day or chamber, name that as their replicate."
    ),
    "few_loops": "Only {n} loop(s) seen, so the lifetimes are rough. Record for longer, or more beads.",
    "only_bounded": "The data only bound the {quantity:q}; its interval gives the bound.",
    "near_correlation_time": (
        "A lifetime ({lifetime_s:.2g} s) approaches the bead's correlation time ({correlation_s:.2g} s). Brief events "
        "are inferred rather than seen, so the lifetimes tend to read too long. The intervals allow for it."
    ),
    "not_exponential": "Dwells in state {state} ({role}) are not exponential: " + _KINDS_OF_DWELL,
    "may_not_be_exponential": (
        "Dwells in state {state} ({role}) may not be exponential (the evidence is weak): " + _KINDS_OF_DWELL
    ),
    "fitted_together": (
        "The {n} recordings of the condition '{condition}' were fitted together. The pooled values are those of all "
        "their beads."
    ),
    "recorded_again": (
        "{n} recording(s) show beads at the same places as an earlier one. Each such bead counts once, and its numbers "
        "are those of all its recordings."
    ),
    "beyond_the_ruler": (
        "{n} of the beads' {n_states} states lie outside the ruler ({low_nm:.0f} to {high_nm:.0f} nm RMS), so they "
        "have no length and give no loop size. Add shorter or longer DNAs to it."
    ),
}

_WOULD_HAVE_SHOWN = (
    " the range by {depth:.0%} or more would have shown if they lasted over {briefest_s:n} s. Briefer or slighter ones "
    "cannot be measured here, and a bound on "
)
_OF_A_BEAD = {
    "too_short": "The trace is too short to fit: {seen_s} s are usable. Record at least {needed_s:.0f} s.",
    "of_another_size": (
        "Set apart: it moves {rms_nm:.0f} nm RMS, and does not use the shared levels ({levels_nm:.0f} nm) as the "
        "others do. It may be another bead or tether. It is not in the pooled result."
    ),
    "junk": (
        "Junk: it never switches, and its {rms_nm:.0f} nm RMS is none of the shared levels ({levels_nm:.0f} nm). It "
        "may be a broken or doubled DNA, DNA on the glass, or another bead."
    ),
    "junk_at_a_looped_level": (
        "Junk: it stays at {rms_nm:.0f} nm RMS for far longer than the other beads keep one level, and never switches."
    ),
    "step": (
        "Its range went from {before_nm:.0f} to {after_nm:.0f} nm RMS at {time_s:.0f} s and never back, as when a "
        "second tether breaks or the DNA sticks."
    ),
    "steady_change": "Its range goes steadily from {before_nm:.0f} to {after_nm:.0f} nm RMS: " + _IN_NM_PER_S,
    "noisy": (
        "At times its tracking error rises, as when the focus is lost or the light fails. That {share:.1%} of its time "
        "was left out."
    ),
    "dormant_until": "It was dormant until about {time_s:.0f} s. Its lifetimes are those after that.",
    "dormant_from": "It was dormant from about {time_s:.0f} s on. Its lifetimes are those before that.",
    "set_apart": "It was set apart, and is not in the pooled result.",
    "control_shorter": (
        "The control ({control_nm:.0f} nm RMS) is shorter than this tether ({rms_nm:.0f}) and was not used."
    ),
    "control_switches": (
        "The control of this bead has several states itself, so it was not used. A control must be free of protein."
    ),
    "control_missing": (
        "The control has no usable trace of this bead, so its unlooped state was learned from the recording."
    ),
    "model_mismatch": (
        "The step model does not describe this bead: state {state} moves {rms_nm:.0f} nm RMS, the model {model_nm:.0f} "
        "nm. Check the units, or learn the model from the recording."
    ),
    "model_mismatch_in_steps": (
        "The step model does not describe this bead: in state {state} its steps are {rms_nm:.0f} nm RMS, and the "
        "model's {model_nm:.0f} nm. The bead or the buffer may differ. Learn the model from the recording."
    ),
    "model_contradicted": (
        "The step model does not describe this bead: step models that are learned from the recording give another "
        "{quantity:q}. Leave out the model, or calibrate it with these beads."
    ),
    "stayed_looped": (
        "The bead stayed at a looped level throughout. If that is a loop, its lifetime has only a lower bound."
    ),
    "one_state": "One state throughout, taken as unlooped. A control would tell whether it stayed looped.",
    "loops_that_would_show": "Loops that shorten" + _WOULD_HAVE_SHOWN + "the unlooped lifetime does not count them.",
    "openings_that_would_show": "Openings that widen" + _WOULD_HAVE_SHOWN + "the loop lifetime does not count them.",
    "few_loops_of_its_own": "Under {n} loops seen, so its own lifetimes are rough. Quote the pooled ones.",
    "inactive": "It did not loop in a time in which the others would have, so it counts as inactive.",
    "fields_disagree": (
        "The two fields disagree in their {differences}. See their rows in kinetics.csv, and check the tracking."
    ),
    "kinetics_change": "Its kinetics change {n} time(s); use the lifetimes of each regime, not their average.",
    "much_left_out": "{share:.0%} of its points were left out as stuck, outlying or lost. Look at its trace.",
}

_LEFT_OUT = " That {share:.1%} of its time was left out."
_ARTEFACTS = {
    "off_anchor": (
        "At times its range is shorter but off the anchor, or oval. That is no loop, but DNA on the glass or a second "
        "tether; unless a flow pulls on the bead." + _LEFT_OUT
    ),
    "sway": (
        "At times the stage swayed, or the centre of the motion wandered, which would pass for a wider state."
        + _LEFT_OUT
    ),
    "beyond_step": "A step that is never reversed is no loop, so only one side of it was fitted." + _LEFT_OUT,
    "disturbed": (
        "At times it moves more widely than otherwise. That is so rare, or in so few beads, that it was taken for a "
        "disturbance." + _LEFT_OUT
    ),
}

_OF_THE_RECORDING = {
    "note": "{text}",
    "recording_too_short": (
        "The recording is too short to fit: {seen_s:.1f} s are usable. Record a minute at the least."
    ),
    "nothing_fitted": "No bead could be fitted ({counts}). {reason}",
    "copy": "It is a copy of bead {original}, which counts once.",
    "unknown_bead": "There is no bead {id} to include or exclude. Check the ids in beads.csv.",
    "slow_frames": "Frames {dt_s:g} s apart are very slow for TPM. --frame-interval is in seconds, not a rate or ms.",
    "short_range": "The tracks run only from {first_s:g} to {last_s:g} s, less than the range that was asked for.",
    "own_slow_mean": "The bead is alone, so its own slow mean was subtracted as the drift.",
    "stage_moved": "The stage moved by {rms_nm:.0f} nm per axis within seconds. That was removed frame by frame.",
    "stage_jumps": "The stage jumped at {times_s:.1f} s; the drift is estimated separately on each side.",
    "viscosity_changes": (
        "The beads' diffusion changes by a factor of {factor:.1f} at {times_s:.0f} s, as with another buffer. The fit "
        "allows for that; a given model is used only for the longest part."
    ),
    "distrusted_fiducials": "{n} stuck object(s) did not drift with the tethers and were not used as fiducials.",
    "implausible_range": (
        "The beads move {rms_nm:,.1f} nm RMS, which is no DNA tether (those move {low_nm:.0f} to {high_nm:.0f} nm). "
        "Check --units, and that --pixel-size is in nm."
    ),
}

SENTENCES = HEADLINES | _OF_THE_STATES | _OF_THE_RATES | _OF_A_BEAD | _ARTEFACTS | _OF_THE_RECORDING | OTHER_STORED

# Beside the headlines, these put the numbers themselves in doubt.
GRAVE = {
    *("model_mismatch", "model_mismatch_in_steps", "model_contradicted"),
    *("implausible_range", "slow_frames", "nothing_fitted", "recording_too_short", "too_fast"),
    *("rates_not_converged", "few_loops", *GRAVE_STORED),
}

# What to do about it, where that depends on how the user works.
_KEEP_STATES = {
    "command": "--keep-states {bead} counts it.",
    "dock": "Shift-click on it in the trace to count it.",
    "python": "keep_states=True counts it.",
}
REMEDIES = {
    **dict.fromkeys(_ARTEFACTS, _KEEP_STATES),
    "weak_state": {
        "command": "To fit them, give --states {n}.",
        "dock": "To fit them, set 'States' to {n}.",
        "python": "To fit them, give states={n}.",
    },
    "nothing_fitted": {
        "command": "Use --include to overrule the screening.",
        "dock": "Tick a bead to overrule the screening.",
        "python": "Use include to overrule the screening.",
    },
}
