"""The commands and examples in the docs, run as written."""

import re
import shlex
import shutil

import pandas as pd
import pytest
from helpers import ROOT

import napari_dhmm as nd
from napari_dhmm.cli.commands import app
from napari_dhmm.settings import flag

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"command-line.md", "live.md"}


def blocks(page):
    return re.findall(r"```(sh|python|csv|toml)( \S+)?\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def pages_with_examples():
    for page in filter(blocks, PAGES):
        yield pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_examples_run(page, tmp_path, monkeypatch):
    """A block with a file name is written to that file. Installing and opening a window are tested elsewhere."""
    shutil.copytree(ROOT / "sample_movies", tmp_path / "sample_movies")
    monkeypatch.chdir(tmp_path)
    for language, name, text in blocks(page):
        if name:
            (tmp_path / name.strip()).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, {})
        for arguments in re.findall(r"(?:^|bin/)napari-dhmm (?!view)(.*)", text, re.M) if language == "sh" else ():
            assert not app(shlex.split(arguments, comments=True), standalone_mode=False)
    if page.name == "titration.md":
        j_factor, loop = (pd.read_csv(f"results/lac/{name}.csv") for name in ("titration", "shared_states"))
        assert j_factor.low[0] < 1 < j_factor.high[0] and loop.loop_bp.mean() == pytest.approx(2317, rel=0.1)


def test_every_option_and_public_name_is_documented():
    options, api = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("options.md", "api.md"))
    assert [name for name in nd.Settings.model_fields if f"`{flag(name)}" not in options] == []
    assert [name for name in nd.__all__ if f"`{name}" not in api or not getattr(nd, name)] == []


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 10 and [link for page, link in links if not (page.parent / link).exists()] == []
