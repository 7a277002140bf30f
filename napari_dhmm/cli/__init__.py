"""The napari-dhmm command. Heavy modules are imported inside the commands, which keeps --help instant."""

import logging
import sys

from ..errors import DhmmError


def main() -> None:
    from .commands import app

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # What it logs, the readers report in plain words.
    try:
        app(prog_name="napari-dhmm")
    except (DhmmError, OSError) as error:
        advice = "" if isinstance(error, DhmmError) else " Check the path, its permissions and the free disk space."
        print(f"Error: {error}{advice}", file=sys.stderr)
        sys.exit(2)
