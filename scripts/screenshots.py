"""Makes the pictures in docs/images by using the plugin: xvfb-run -a python scripts/screenshots.py [FOLDER]"""

import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["XDG_CONFIG_HOME"] = tempfile.mkdtemp()  # As a new user sees it.

from qtpy.QtWidgets import QApplication

from napari_dhmm.gui.launch import open_viewer
from napari_dhmm.gui.workspace import Workspace
from napari_dhmm.settings import Settings

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images"
SCREEN = (1366, 768 - 70)  # Less a title bar and a task bar.


def wait(done=lambda: True, settle_s=0.6):
    deadline = time.monotonic() + 300
    while not done():
        assert time.monotonic() < deadline, "timed out"
        QApplication.processEvents()
        time.sleep(0.01)
    if settle_s:
        until = time.monotonic() + settle_s
        wait(lambda: time.monotonic() > until, 0)


def shoot(name):
    viewer.window.resize(*SCREEN)
    wait()
    workspace.frame_view(workspace.overlay.image if workspace.overlay else viewer.layers[0])
    wait()
    picture = viewer.screenshot(str(FOLDER / f"{name}.png"), canvas_only=False, flash=False)
    assert picture.shape[1::-1] == SCREEN, f"{name} needs {picture.shape[1::-1]}, more than the screen has"


FOLDER.mkdir(parents=True, exist_ok=True)
viewer = open_viewer(None, Settings())
workspace = Workspace.of(viewer)
viewer.open_sample("napari-dhmm", "looping")
track = workspace.dock("Track")
wait(lambda: track.found.text().startswith("Found"))
track.more.expand(animate=False)
shoot("track")

track.go.click()
wait(lambda: workspace.analysis is not None)
fit = workspace.dock("DHMM")
for _ in range(3):
    fit.plots.next.click()
shoot("overlay")

viewer.theme = "light"
fit.anchors.setChecked(True)
fit.trails.setChecked(True)
fit.plots.which.setCurrentText("All: states in time")
wait(lambda: not fit.plots.runner.busy)
shoot("light")

viewer.theme = "dark"
fit.anchors.setChecked(False)
fit.trails.setChecked(False)
live = workspace.dock("Live")
live.out.value = tempfile.mkdtemp()
live.speed.setValue(10)
workspace.review.mark_saved(workspace.analysis)
live.start.click()
wait(lambda: live.live.session.status().time_s > 240)
shoot("live")
live.live.halt()
viewer.close()
