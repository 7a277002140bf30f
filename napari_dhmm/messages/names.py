"""The one name that each quantity has, wherever a user reads it."""

LOOP_LIFETIME = "loop lifetime"  # The paper's tau_LB.
UNLOOPED_LIFETIME = "unlooped lifetime"
FORMATION_TIME = "loop formation time"  # The paper's tau_LF.
PROBABILITY = "looping probability"

# By the way that stored diagnostics refer to them.
OF_STORED = {"tau_LB": LOOP_LIFETIME, "tau_LF": UNLOOPED_LIFETIME, "the mean unlooped dwell": UNLOOPED_LIFETIME}


def state_name(state: int, n_states: int) -> str:
    return "unlooped" if state == 0 else "looped" if n_states <= 2 else f"loop {state}"


def counted(n: float, noun: str) -> str:
    return f"{n:.0f} {noun}{'' if n == 1 else 's'}"


def capitalised(text: str) -> str:
    """Unlike str.capitalize, it leaves 'RMS' and 'nM' as they are."""
    return text[:1].upper() + text[1:]
