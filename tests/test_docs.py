"""The commands and examples in the docs, run as written."""

import re
import shlex
import shutil

import nbformat
import pandas as pd
import pytest
from helpers import ROOT, slow
from nbclient import NotebookClient

import napari_dhmm as nd
from napari_dhmm.cli.commands import app
from napari_dhmm.settings import flag

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = [ROOT / "docs" / name for name in ("command-line.md", "live.md", "protocols.md", "study.md")]


def blocks(page):
    return re.findall(r"```(sh|python|csv|toml)( \S+)?\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


QUICK_PAGES = [page for page in PAGES if blocks(page) and page not in SLOW_PAGES]


@pytest.mark.parametrize("page", [*QUICK_PAGES, *slow(*SLOW_PAGES)], ids=lambda page: page.name)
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
    if page.name == "study.md":
        ratio = pd.read_csv("results/days/comparisons.csv").set_index("quantity").loc["tau_lb_s"]
        assert 1 < ratio.low < 2 < ratio.high and (tmp_path / "figure_2.pdf").stat().st_size > 5000
    if page.name == "protocols.md":
        found = pd.read_csv("results/found/periods.csv").drop_duplicates("quantity", keep="last").set_index("quantity")
        assert found.low["tau_lb_s"] < 15 < found.high["tau_lb_s"] and 170 < found.start_s.iloc[0] < 200


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "study.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("times as long" in data.get("text/html", "") for data in shown)
    assert sum("image/png" in data for data in shown) == 2


def test_the_model_in_plain_numpy_agrees_with_the_fit(tmp_path):
    """The notebook's last cell compares the two, and raises if they differ."""
    notebook = nbformat.read(ROOT / "examples" / "two_states.ipynb", 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))
    assert "in the package" in printed


def test_every_option_and_public_name_is_documented():
    options, api = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("options.md", "api.md"))
    assert [name for name in nd.Settings.model_fields if f"`{flag(name)}" not in options] == []
    assert [name for name in nd.__all__ if not re.search(rf"^\| `{name}[(`]", api, re.M) or not getattr(nd, name)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    pattern = r"\]\((?!http)([^)#]*)#?([^)]*)\)"
    links = [(page, *link) for page in PAGES for link in re.findall(pattern, page.read_text(encoding="utf-8"))]
    targets = [(page.parent / name if name else page, anchor) for page, name, anchor in links]
    assert len(links) > 10 and [target for target, _ in targets if not target.exists()] == []
    assert [(target.name, anchor) for target, anchor in targets if anchor and anchor not in anchors(target)] == []
