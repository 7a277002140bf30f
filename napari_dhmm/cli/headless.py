"""A live run with no window."""

import signal
import time

from ..live.session import LiveSession
from .display import progress_display, say, show

_REPORT_S = 5.0


def watch(session: LiveSession) -> None:
    """Print the state of the run until the source ends or the user stops it; then fit and save."""
    session.start()
    say(f"Following {session.source.name}. Ctrl-C stops and writes the result.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    reported_at = time.monotonic()
    try:
        while not session.wait(0.2):
            if time.monotonic() - reported_at >= _REPORT_S:
                reported_at, status = time.monotonic(), session.status()
                looping = sum(bead.phase == "looping" for bead in status.beads)
                say(
                    f"{status.time_s:.0f} s, {status.n_frames} frames, {len(status.beads)} beads ({looping} "
                    f"looping). {status.phase}."
                )
                if status.pooled:
                    say(f"Pooled {'; '.join(status.pooled[:3])}.")
                for text in status.warnings:
                    say(f"Note: {text}", warning=True)
    except KeyboardInterrupt:
        say("Stopping.")
    with progress_display() as progress:
        analysis = session.stop(progress)
    show(analysis)
    say(f"Wrote {session.out / 'report.html'}")
