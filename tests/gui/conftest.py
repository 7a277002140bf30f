import os
import sys
from types import SimpleNamespace

import pytest
from helpers import SAMPLE
from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QFileDialog, QMessageBox

import napari_dhmm as nd
from napari_dhmm.gui.launch import open_viewer
from napari_dhmm.gui.viewer.workspace import Workspace
from napari_dhmm.gui.widgets import form


@pytest.fixture(scope="session", autouse=True)
def _display():
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pytest.skip("needs a display: run under xvfb-run, as scripts/check.py does")


@pytest.fixture
def questions(monkeypatch):
    """Those that the user was asked. The answer is Yes until ``refusing`` is set."""
    seen = SimpleNamespace(asked=[], refusing=False)

    def answer(box):
        seen.asked.append(box.text())
        return box.StandardButton.No if seen.refusing else box.StandardButton.Yes

    monkeypatch.setattr(QMessageBox, "exec", answer)
    return seen


@pytest.fixture
def workspace(qtbot, tmp_path, monkeypatch, questions):
    """A real viewer with the docks open, for a user with no remembered settings."""
    monkeypatch.setattr(form, "_memory_file", lambda: tmp_path / "profile" / "settings.toml")
    notification_manager.records.clear()
    viewer = open_viewer(None, nd.Settings())
    viewer.window.resize(1366, 698)
    workspace = Workspace.of(viewer)
    yield workspace
    workspace.live.halt()
    workspace.runner.cancel()
    viewer.close()


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=180_000)


@pytest.fixture
def messages():
    return lambda: " ".join(record.message for record in notification_manager.records)


@pytest.fixture
def answer(monkeypatch):
    """What the user picks in the next file dialog."""

    def pick(path):
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(path))
        for name in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, name, lambda *_: (str(path), ""))

    return pick


@pytest.fixture
def fitted(workspace, sample_analysis, until, qtbot):
    (image,) = workspace.viewer.open(str(SAMPLE), plugin="napari-dhmm")
    qtbot.wait(50)
    workspace.run(lambda _: sample_analysis, image)
    until(lambda: workspace.overlay)
    fit = workspace.dock("DHMM")
    qtbot.wait(100)
    return fit
