"""Messages name the options of the command line. In the window those have labels instead."""

import re

from ...messages.sentences import REMEDIES
from ...settings import Settings, flag

_INSTEAD = {
    r", or pass --overwrite to replace it": "",
    r"Pass --overwrite to redo it": "Choose another folder",
    r"Give the folder that (analyze_study\(\) or )?--out (named|wrote)": "Choose a folder that one was saved in",
    r" given to --settings": "",
    r"For a finished movie, add --replay": "For a finished movie, open it and choose the replay",
    r"run 'napari-dhmm analyze' on that folder": "drop that folder on the window",
    r"--columns x=NAME,y=NAME,time=NAME,bead=NAME": "--columns",
    r"give --units nm or --units um instead": "set --units to nm or um",
    r"as in --(pixel-size|frame-interval) ": r"under --\1, as in ",
    # Live mode, and results of earlier formats, hold these in words only.
    r"--keep-states .+? counts (it|them)\.": REMEDIES["sway"]["dock"],
    r"Use --include": "Tick a bead",
}


def in_dock_words(text: str) -> str:
    for pattern, instead in _INSTEAD.items():
        text = re.sub(pattern, instead, text)
    for name, option in Settings.model_fields.items() if "--" in text else ():
        text = re.sub(rf"{flag(name)}(?![\w-])", f"'{option.title}'", text)
    return text
