"""One step of the time slider, drawn, with the overlay and the trace plot and without."""

import time

import numpy as np

import napari_dhmm as nd
from napari_dhmm.io.movies.movie import ArrayMovie
from scripts.doc_tables import Row

from .common import PAL, movie_of

FRAMES = 67_500


def _step_ms(viewer):
    from qtpy.QtWidgets import QApplication

    draws, times = [], []
    canvas = viewer.window._qt_viewer.canvas._scene_canvas
    canvas.events.draw.connect(count := draws.append)
    # Far apart, so that states change at almost every step: the costly case.
    for frame in np.random.default_rng(0).integers(FRAMES, size=130):
        began, before = time.perf_counter(), len(draws)
        viewer.dims.set_point(0, frame)
        while len(draws) == before:
            QApplication.processEvents()
        QApplication.processEvents()
        times.append(time.perf_counter() - began)
    canvas.events.draw.disconnect(count)
    return np.median(times[30:]) * 1e3


def measure():
    from napari_dhmm.gui.launch import open_viewer
    from napari_dhmm.gui.viewer.layers import image_options
    from napari_dhmm.gui.viewer.workspace import Workspace
    from napari_dhmm.report.marks import Marks

    model = nd.load_model("beausang2007")
    for n_beads, limit in ((6, 2.5), (100, 4)):
        still = movie_of(n_beads, 2)
        xy_nm = np.stack([nd.simulate_trace(model, FRAMES, 6, 10, seed=bead)[0] for bead in range(n_beads)], axis=1)
        settings = nd.Settings(units="nm", pixel_size=still.pixel_size_nm, frame_interval=0.04, model="beausang2007")
        analysis = nd.analyze(xy_nm + still.scene.xyz_nm[:, 0, :2], settings)
        # Frames cost nothing to read, which is the hardest baseline to stay near.
        movie, viewer = ArrayMovie(np.broadcast_to(still[0], (FRAMES, *PAL))), open_viewer(None, nd.Settings())
        viewer.window.resize(1366, 768)
        workspace = Workspace.of(viewer)
        viewer.window.remove_dock_widget(workspace.dock("Track"))
        workspace.dock("DHMM")
        image = viewer.add_image(movie, **image_options(viewer, movie, "movie"))
        bare = _step_ms(viewer)
        workspace.show(analysis, Marks(analysis), image)
        ours = _step_ms(viewer)
        viewer.close()
        yield Row(
            f"{n_beads} beads",
            f"{bare:.0f} ms",
            f"{ours:.0f} ms, {ours / bare:.1f} times",
            f"at most {limit} times",
            ours <= limit * bare,
        )
