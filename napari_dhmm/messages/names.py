"""The one name that each quantity has, wherever a user reads it."""

LOOP_LIFETIME = "loop lifetime"  # The paper's tau_LB.
UNLOOPED_LIFETIME = "unlooped lifetime"
FORMATION_TIME = "loop formation time"  # The paper's tau_LF.
PROBABILITY = "looping probability"

# Why points are left out, by the name of their flag.
LEFT_OUT_AS = {
    "stuck": "stuck",
    "outlier": "outlying",
    "off_anchor": "off the anchor or oval, as when the DNA sticks to the glass or a second tether holds the bead",
    "sway": "taken while the stage swayed",
    "disturbed": "in spells too rare and too wide for a state, as when another bead passes",
    "beyond_step": "beyond a step that was never reversed",
    "noisy": "poorly tracked, as when the focus is lost",
    "flow": "taken during a flow",
    "excluded": "outside the times chosen",
    "much_left_out": "stuck, outlying or lost",
}


def state_name(state: int, n_states: int) -> str:
    return "unlooped" if state == 0 else "looped" if n_states <= 2 else f"loop {state}"


def counted(n: float, noun: str) -> str:
    return f"{n:.0f} {noun}{'' if n == 1 else 's'}"


def capitalised(text: str) -> str:
    """Unlike str.capitalize, it leaves 'RMS' and 'nM' as they are."""
    return text[:1].upper() + text[1:]
