"""One step of the time slider, drawn, with the overlay and the trace plot and without."""

import time
from functools import partial

import numpy as np

import napari_dhmm as nd
from napari_dhmm.io.movies.movie import ArrayMovie
from scripts.doc_tables import Row

from .common import PAL, movie_of
from .release import in_turns

FRAMES = 67_500


def _step_ms(viewer):
    from qtpy.QtWidgets import QApplication

    draws, times = [], []
    canvas = viewer.window._qt_viewer.canvas._scene_canvas
    canvas.events.draw.connect(count := draws.append)
    # Far apart, so that states change at almost every step: the costly case.
    viewer.window._qt_window.raise_()
    for frame in np.random.default_rng(0).integers(FRAMES, size=40):
        began, before = time.perf_counter(), len(draws)
        viewer.dims.set_point(0, frame)
        while len(draws) == before:
            QApplication.processEvents()
        QApplication.processEvents()
        times.append(time.perf_counter() - began)
    canvas.events.draw.disconnect(count)
    return np.median(times[10:]) * 1e3


def _showing(movie, analysis):
    from napari_dhmm.gui.launch import open_viewer
    from napari_dhmm.gui.viewer.layers import image_options
    from napari_dhmm.gui.viewer.workspace import Workspace
    from napari_dhmm.report.marks import Marks

    viewer = open_viewer(None, nd.Settings())
    viewer.window.resize(1366, 768)
    workspace = Workspace.of(viewer)
    viewer.window.remove_dock_widget(workspace.dock("Track"))
    workspace.dock("DHMM")
    image = viewer.add_image(movie, **image_options(viewer, movie, "movie"))
    if analysis:
        workspace.show(analysis, Marks(analysis), image)
    return viewer


def measure():
    model = nd.load_model("beausang2007")
    for n_beads in (6, 100):
        still = movie_of(n_beads, 2)
        xy_nm = np.stack([nd.simulate_trace(model, FRAMES, 6, 10, seed=bead)[0] for bead in range(n_beads)], axis=1)
        settings = nd.Settings(units="nm", pixel_size=still.pixel_size_nm, frame_interval=0.04, model="beausang2007")
        analysis = nd.analyze(xy_nm + still.scene.xyz_nm[:, 0, :2], settings)
        # Frames cost nothing to read, which is the hardest baseline to stay near.
        movie = ArrayMovie(np.broadcast_to(still[0], (FRAMES, *PAL)))
        viewers = _showing(movie, None), _showing(movie, analysis)
        bare, ours = in_turns([partial(_step_ms, viewer) for viewer in viewers], 7)
        for viewer in viewers:
            viewer.close()
        measured = f"{ours:.0f} ms, {ours / bare:.1f} times"
        yield Row(f"{n_beads} beads", f"{bare:.0f} ms", measured, "at most 1.5 times", ours <= 1.5 * bare)
