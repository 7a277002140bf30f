"""The napari-dhmm command. Heavy modules are imported inside the commands, which keeps --help instant."""

import atexit
import gc
import logging
import sys

from .. import precompile
from ..errors import DhmmError
from ..progress import compiling


def main() -> None:
    # Importing the scientific stack makes millions of lasting objects; sweeping them again and again costs seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    from .commands import app

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # What it logs, the readers report in plain words.
    compiling.on_first.append(lambda: print(compiling.NOTE, file=sys.stderr, flush=True))
    if sys.argv[1:2] == ["analyze"]:
        compiling.on_first.append(lambda: precompile.start("fit"))
    try:
        app(prog_name="napari-dhmm")
    except (DhmmError, OSError) as error:
        advice = "" if isinstance(error, DhmmError) else " Check the path, its permissions and the free disk space."
        print(f"Error: {error}{advice}", file=sys.stderr)
        sys.exit(2)
