"""Makes the pictures in docs/images by using the plugin: xvfb-run -a python scripts/screenshots.py [FOLDER]"""

import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["XDG_CONFIG_HOME"] = tempfile.mkdtemp()  # As a new user sees it.

import numpy as np
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from napari_dhmm.gui.launch import open_viewer
from napari_dhmm.gui.viewer.workspace import Workspace
from napari_dhmm.settings import Settings
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether
from napari_dhmm.study.jobs import Job

FOLDER = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[1] / "docs" / "images"
SCREEN = (1366, 768 - 70)  # Less a title bar and a task bar.


def wait(done=lambda: True, settle_s=0.6):
    deadline = time.monotonic() + 300
    while not done():
        assert time.monotonic() < deadline, "timed out"
        QApplication.processEvents()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # As an event loop would.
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
live.speed.setValue(5)
workspace.review.mark_saved(workspace.analysis)
live.start.click()
wait(lambda: live.live.session.status().time_s > 240)
shoot("live")
live.live.halt()
wait(lambda: not workspace.runner.busy)

folder, rng, jobs = Path(tempfile.mkdtemp()), np.random.default_rng(0), []
for amount_nm, tau_lf_s in ((0.001, 50), (0.007, 10.6), (0.05, 5.7), (0.4, 10.4), (3, 52)):  # J = 1 nM
    table = make_field([Tether(tau_lf_s)] * 5, 240, 0.04, rng).measured(5, rng)
    table.to_csv(path := folder / f"{amount_nm} nM.csv", index=False)
    jobs.append(Job(path, path.stem, concentration_nm=amount_nm))
study = workspace.dock("Study")
study.begin(jobs)
study.folder = folder / "study"
study.go.click()
wait(lambda: study.view.study is not None)
viewer.layers.clear()
workspace.review.mark_saved(workspace.analysis)
study.go_to(10)
wait(lambda: workspace.save_in_study)
workspace.dock("Study")
study.view.which.setCurrentText("Titration")
study.view.which.activated.emit(study.view.which.currentIndex())
shoot("study")
viewer.close()
