"""Exceptions that are shown to the user without a traceback."""

TO_OVERWRITE = "On the command line, --overwrite replaces it."


class DhmmError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy."""


class Cancelled(Exception):
    """Raised by a progress callback to stop the work that called it."""


def missing_extra(what: str, extra: str) -> DhmmError:
    return DhmmError(
        f"{what} needs the optional '{extra}' packages. Install napari-dhmm again with that extra, "
        f'for example: pip install ".[{extra}]"'
    )
