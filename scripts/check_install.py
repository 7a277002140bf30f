"""Installs the committed state as users will, and runs the main job and the sample from outside the checkout.

python -m scripts.check_install [PyQt6 | PySide6]
"""

import os
import sys
import tempfile
from pathlib import Path

from .check import ROOT, environment, on_a_screen, run

IN_NAPARI = """
import sys, time, napari, qtpy
from qtpy.QtWidgets import QApplication
from napari_dhmm.gui.viewer.workspace import Workspace

def until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)

viewer = napari.Viewer()
viewer.open_sample("napari-dhmm", "looping")
workspace = Workspace.of(viewer)
track = workspace.dock("Track")
until(lambda: track.found.text().startswith("Found 6"))
track.go.click()
until(lambda: workspace.overlay)
assert qtpy.API_NAME == sys.argv[1] and workspace.dock("DHMM").table.item(0, 3).text() == "looping"
viewer.close()
"""

screen = on_a_screen()
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    for binding in sys.argv[1:] or ("PyQt6", "PySide6"):
        programs, env = environment(folder / f"env-{binding}"), {**os.environ, "XDG_CONFIG_HOME": name}
        for number, package in enumerate((next(folder.glob("*.whl")), f"git+{ROOT.as_uri()}")):
            run(programs / "python", "-m", "pip", "install", "--quiet", package, binding, cwd=folder)
            run(
                programs / "napari-dhmm",
                "analyze",
                ROOT / "sample_movies/looping.tif",
                "--out",
                f"{binding}{number}",
                cwd=folder,
            )
            run(*screen, programs / "python", "-c", IN_NAPARI, binding, cwd=folder, env=env)
            run(programs / "python", "-m", "pip", "uninstall", "--quiet", "--yes", "napari-dhmm", cwd=folder)
print("The wheel and the git install work.")
