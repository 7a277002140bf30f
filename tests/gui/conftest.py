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
from napari_dhmm.gui.widgets.banner import Banner


@pytest.fixture(scope="session", autouse=True)
def _display():
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        pytest.skip("needs a display: run under xvfb-run, as scripts/check.py does")


@pytest.fixture
def questions(monkeypatch):
    """Those that the user was asked. The answer is to go on, unless ``refusing`` or ``saving`` is set."""
    seen = SimpleNamespace(asked=[], refusing=False, saving=False)

    def answer(box):
        seen.asked.append(box.text())
        buttons = box.StandardButton
        if box.standardButtons() & buttons.Save:
            return buttons.Cancel if seen.refusing else buttons.Save if seen.saving else buttons.Discard
        return buttons.No if seen.refusing else buttons.Yes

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
    qtbot.wait(20)
    yield workspace
    workspace.live.halt()
    workspace.runner.cancel()
    viewer.close()


@pytest.fixture
def until(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=180_000)


@pytest.fixture
def messages(workspace):
    """What the docks' banners say now, and what napari has said."""

    def said():
        banners = workspace.viewer.window._qt_window.findChildren(Banner)
        shown = {banner.label.text() for banner in banners if not banner.isHidden()}
        return " ".join([*shown, *(record.message for record in notification_manager.records)])

    return said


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


@pytest.fixture
def below(workspace, fitted):
    return workspace.dock("Time")


@pytest.fixture
def shown(workspace, until, qtbot):
    """Puts a result without a movie on the screen, and gives the DHMM dock and the plots in time."""

    def show(analysis):
        workspace.run(lambda _: analysis, None)
        until(lambda: workspace.analysis is analysis)
        docks = workspace.dock("DHMM"), workspace.dock("Time")
        qtbot.wait(200)
        return docks

    return show
