"""Makes the pictures in docs/images by using the plugin: xvfb-run -a python scripts/screenshots.py [FOLDER]"""

import os
import sys
import tempfile
import time
from pathlib import Path

os.environ["XDG_CONFIG_HOME"] = tempfile.mkdtemp()  # As a new user sees it.

import numpy as np
import pandas as pd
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
    wait(lambda: not (fit.results.runner.busy or fit.checks.runner.busy))
    picture = viewer.screenshot(str(FOLDER / f"{name}.png"), canvas_only=False, flash=False)
    assert picture.shape[1::-1] == SCREEN, f"{name} needs {picture.shape[1::-1]}, more than the screen has"


FOLDER.mkdir(parents=True, exist_ok=True)
viewer = open_viewer(None, Settings())
viewer.window.resize(*SCREEN)
workspace = Workspace.of(viewer)
fit = workspace.dock("DHMM")
wait()
viewer.open_sample("napari-dhmm", "looping")
track = workspace.dock("Track")
wait(lambda: track.found.text().startswith("Found"))
track.more.expand(animate=False)
shoot("track")

track.go.click()
wait(lambda: workspace.analysis is not None)
below = workspace.dock("Time")
for _ in range(3):
    below.next.click()
shoot("overlay")

viewer.theme = "light"
below.anchors.setChecked(True)
below.trails.setChecked(True)
fit.panes.show_page(fit.checks)
shoot("light")

viewer.theme = "dark"
below.anchors.setChecked(False)
below.trails.setChecked(False)
live = workspace.dock("Live")
live.out.value = tempfile.mkdtemp()
live.speed.setValue(5)
workspace.review.mark_saved(workspace.analysis)
live.start.click()
wait(lambda: live.live.session.status().time_s > 150)
live.period_name.setText("more protein")
live.period.click()
wait(lambda: live.live.session.status().time_s > 300)
shoot("live")
live.live.halt()
wait(lambda: not workspace.runner.busy)

folder, rng, jobs = Path(tempfile.mkdtemp()), np.random.default_rng(0), []
viewer.layers.clear()
halves = [make_field([Tether(tau_lf_s)] * 8, 300, 0.04, rng).measured(5, rng) for tau_lf_s in (60, 4)]
later = halves[1].assign(frame=halves[1].frame + 7500, time_s=halves[1].time_s + 300)
pd.concat([halves[0], later]).to_csv(folder / "simulated addition.csv", index=False)
fit.open_table(folder / "simulated addition.csv")
wait(lambda: not workspace.runner.busy)
workspace.dock("DHMM").fit.click()
wait(lambda: workspace.analysis is not None)
shoot("periods")

for amount_nm, tau_lf_s in ((0.001, 50), (0.007, 10.6), (0.05, 5.7), (0.4, 10.4), (3, 52)):  # J = 1 nM
    table = make_field([Tether(tau_lf_s)] * 5, 240, 0.04, rng).measured(5, rng)
    table.to_csv(path := folder / f"{amount_nm} nM.csv", index=False)
    jobs.append(Job(path, path.stem, concentration_nm=amount_nm))
study = workspace.dock("Study")
workspace.review.mark_saved(workspace.analysis)
study.begin(jobs)
study.reference.setCurrentText("0.001 nM")
study.folder = folder / "study"
study.go.click()
wait(lambda: study.view.study is not None)
workspace.review.mark_saved(workspace.analysis)
study.go_to(10)
wait(lambda: workspace.save_in_study)
workspace.dock("Study")
study.view.which.setCurrentText("Titration")
study.view.which.activated.emit(study.view.which.currentIndex())
shoot("study")
viewer.close()
