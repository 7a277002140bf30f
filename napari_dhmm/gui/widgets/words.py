"""Messages name the options by their flags. In the window, the options have labels."""

import re

from ...settings import Settings, flag


def in_dock_words(text: str) -> str:
    labels = {flag(name): f"'{option.title}'" for name, option in Settings.model_fields.items()} if "--" in text else {}
    return re.sub(r"--[a-z][a-z-]*", lambda found: labels.get(found[0], found[0]), text)
