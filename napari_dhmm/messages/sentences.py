"""The sentence for each code of a diagnostic. Names in braces are its values."""

from .names import LEFT_OUT_AS

_IN_NM_PER_S = "it shortens by {nm_per_s[0]:.3g} nm/s ({nm_per_s[1]:.3g} to {nm_per_s[2]:.3g})."
_DORMANT = (
    "{{n}} tether(s) {change}, each at its own time, after {{mean_s:n}} s on average. That dormant time is in none of "
    "the numbers."
)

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
    "in_step": (
        "The beads change their range at the same times, with a correlation of {correlation:.1f}. Molecules do not, "
        "but focus, a flow or a force can, so there are no lifetimes. If you made those changes, give each span a "
        "--period."
    ),
    "too_fast_in_all_periods": (
        "In every period that seems to have loops, the range fluctuates too fast to follow with this bead and frame "
        "rate. So there are no lifetimes."
    ),
    "stage_hides_the_beads": (
        "The stage moved by {rms_nm:.0f} nm per axis, and the beads are too few to tell that from their own motion. So "
        "there are no lifetimes. A stuck bead in view, or more beads, would mend it."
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
    "switched_on": _DORMANT.format(change="began to loop late"),
    "switched_off": _DORMANT.format(change="ceased to loop"),
    "averaged_over_periods": (
        "The pooled numbers are only an average over the {n} period(s) with loops. Quote those of each period."
    ),
    "too_fast_in_a_period": (
        "In the period '{name}' the range fluctuates too fast to follow. If that is looping, it is too fast to measure "
        "with this bead and frame rate. That period has no numbers, and is not in the pooled ones."
    ),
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
    "shortened": (
        "The beads switch, but are never at their controls' level. So their widest level was taken as unlooped: the "
        "protein shortens it by {share:.0%}, from {before_nm:.0f} to {after_nm:.0f} nm RMS. It takes about five beads "
        "to rule out that this level is a loop too."
    ),
    "steady_changes": (
        "The range of {n} bead(s) changes steadily, from {before_nm:.0f} to {after_nm:.0f} nm RMS: "
        + _IN_NM_PER_S
        + " That is no looping. Any loops were measured on top of it, and levels are those at the start."
    ),
    "steps": (
        "{n} bead(s) changed range and never went back. That is not counted as looping; if it were, the looping "
        "probability would be {other_probability:.2f} instead of {probability:.2f}."
    ),
    "loops_set_apart": (
        "Most beads that loop ({n}) are of another size than the rest, and are not in the pooled numbers. If the rest "
        "are the junk, leave those out and fit again."
    ),
}

# These put the numbers themselves in doubt.
GRAVE = {
    "nothing_fitted": "No bead could be fitted ({counts}). {reason}",
    "implausible_range": (
        "The beads move {rms_nm:,.1f} nm RMS, which is no DNA tether (those move {low_nm:.0f} to {high_nm:.0f} nm). "
        "Check --units, and that --pixel-size is in nm."
    ),
    "slow_frames": "Frames {dt_s:g} s apart are very slow for TPM. --frame-interval is in seconds, not a rate or ms.",
    "model_mismatch": (
        "The step model does not describe this bead: its {what} is {measured:n} {unit}, and by the model "
        "{modelled:n} {unit}. Check the units, calibrate with these beads, or learn the model from the recording."
    ),
    "too_fast": (
        "The bead's range also fluctuates too fast to follow. If that is looping, it is too fast to measure with this "
        "bead and frame rate, and the numbers given do not count it."
    ),
    "rates_not_converged": "The fit did not converge; treat its numbers as rough.",
    "few_loops": "Only {n} loop(s) seen, so the lifetimes are rough. Record for longer, or more beads.",
}

# These are worth a look. The last are named as the flags of tracks.csv are.
_ARTEFACTS = ("off_anchor", "sway", "beyond_step", "disturbed")
SLIGHT = {
    "note": "{text}",
    "weak_state": "There is weak evidence for {n} states ({rms_nm:.0f} nm RMS).",
    "states_forced": "The data do not support {n} states; they were fitted because you asked for them.",
    "heterogeneous": "The beads do not share one kinetics. See each bead's own lifetimes beside the pooled ones.",
    "not_at_equilibrium": (
        "The beads did not start at equilibrium, as when protein has just been added. The lifetimes allow for that, "
        "but the looping probability is only the average over this recording."
    ),
    "empty_period": "No bead was seen in the period '{name}', so it has no numbers.",
    "beyond_the_ruler": (
        "{n} of the beads' {n_states} states lie outside the ruler ({low_nm:.0f} to {high_nm:.0f} nm RMS), so they "
        "have no length and give no loop size. Add shorter or longer DNAs to it."
    ),
    "unknown_bead": "There is no bead {id} to include or exclude. Check the ids in beads.csv.",
    "short_range": "The tracks run only from {first_s:g} to {last_s:g} s, less than the range that was asked for.",
    "not_exponential": (
        "The dwells in '{state}' are not exponential: {brief_weight:.0%} last {brief_s[0]:n} s ({brief_s[1]:n}-"
        "{brief_s[2]:n}) and {long_weight:.0%} last {long_s[0]:n} s ({long_s[1]:n}-{long_s[2]:n}). "
        "Their lifetime is the mean."
    ),
    "stage_moved": "The stage moved by {rms_nm:.0f} nm per axis within seconds. That was removed frame by frame.",
    "stage_jumps": "The stage jumped at {times_s:.1f} s; the drift is estimated separately on each side.",
    "viscosity_changes": (
        "The beads' diffusion changes by a factor of {factor:.1f} at {times_s:.0f} s, as with another buffer. The fit "
        "allows for that; a given model is used only for the longest part."
    ),
    **{f"dormant_{side}": f"It was dormant {side} about {{time_s:.0f}} s." for side in ("until", "from")},
    "distrusted_fiducials": "{n} stuck object(s) did not drift with the tethers and were not used as fiducials.",
    "copy": "It is a copy of bead {original}, which counts once.",
    "too_short": "The trace is too short to fit: {seen_s} s are usable. Record at least {needed_s:.0f} s.",
    "of_another_size": (
        "Set apart: it moves {rms_nm:.0f} nm RMS, and does not use the shared levels ({levels_nm:.0f} nm) as the "
        "others do. It may be another bead or tether. It is not in the pooled result."
    ),
    "junk": (
        "Junk: it stays at {rms_nm:.0f} nm RMS for far longer than the others keep any of their levels "
        "({levels_nm:.0f} nm). It may be a broken or doubled DNA, DNA on the glass, or another bead. It is left out."
    ),
    "control_not_used": "Its control {fault}, so its unlooped state was learned from the recording.",
    "fields_disagree": (
        "The two fields disagree in their {differences}. See their rows in kinetics.csv, and check the tracking."
    ),
    **{
        code: f"{{share:.1%}} of its points were left out, as they were {LEFT_OUT_AS[code]}."
        for code in (*_ARTEFACTS, "noisy", "much_left_out")
    },
}

# These are no warnings, and stand among the details.
FACTS = {
    "over_replicates": "The pooled values are means over {n} {units}, whose scatter is in their intervals.",
    "recorded_again": (
        "{n} recording(s) show beads at the same places as an earlier one. Each such bead counts once, and its numbers "
        "are those of all its recordings."
    ),
    "step": "Its range went from {before_nm:.0f} to {after_nm:.0f} nm RMS at {time_s:.0f} s, and never back.",
    "steady_change": "Its range goes steadily from {before_nm:.0f} to {after_nm:.0f} nm RMS: " + _IN_NM_PER_S,
}

SENTENCES = HEADLINES | GRAVE | SLIGHT | FACTS

# What to do about it, where that depends on how the user works.
_KEEP_STATES = {
    "command": "--keep-states {bead} counts them.",
    "dock": "Shift-click on them in the trace to count them.",
    "python": "keep_states=True counts them.",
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
