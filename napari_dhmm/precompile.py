"""After installing, other processes compile the kernels ahead of need. They leave them in the cache, for this one.

numba compiles on one core, and holds the interpreter meanwhile, which would make a window stutter.
"""

import atexit
import subprocess
import sys
from functools import cache


@cache
def start(part: str) -> "subprocess.Popen[bytes] | None":
    """Of "tracking" or of the "fit", unless that has been done. If it fails, the kernels are compiled on first use."""
    from .compiling import awaits_compiling
    from .kinetics.inference import forward_backward
    from .tracking.locate import follow

    if not awaits_compiling(follow if part == "tracking" else forward_backward):
        return None
    command, quiet = [sys.executable, "-P", "-m", __name__, part], subprocess.DEVNULL
    flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, creationflags=flags)
    atexit.register(helper.kill)
    return helper


def _use_the_fit() -> None:
    """In the opposite order to a run, which thus meets what is ready halfway."""
    import numpy as np

    from . import analyze, check_model, fit, load_model, simulate_trace
    from .settings import Settings

    model = load_model("beausang2007")
    xy_nm = simulate_trace(model, 2000, 5, 5, seed=0)[0]
    check_model(xy_nm, fit(xy_nm, model.dt_s, model))
    analyze(np.stack([xy_nm, xy_nm[::-1]], axis=1), Settings(units="nm", frame_interval=model.dt_s))


if __name__ == "__main__":
    if sys.argv[1] == "tracking":
        from .live.warm_up import warm_up

        warm_up()
    else:
        _use_the_fit()
