"""Makes the simulated movies in this folder: python sample_movies/make.py"""

from pathlib import Path

from napari_dhmm.simulate.files import write_truth
from napari_dhmm.simulate.microscope import Optics, SimulatedMovie, write_tiff
from napari_dhmm.simulate.scene import make_scene

MOVIES = {
    # Dim and nearly free of noise, so that five minutes compress to a few megabytes.
    "looping": (
        make_scene(["looping", "looping", "stuck"], 300, spacing_px=37),
        Optics(light=36, unevenness=0.05, noise=0.25),
    ),
    "six_beads": (make_scene(["looping"] * 3 + ["unlooped", "stuck", "double"], 1.2), Optics()),
}

for name, (scene, optics) in MOVIES.items():
    path = Path(__file__).with_name(f"{name}.tif")
    write_tiff(SimulatedMovie(scene, optics), path, compress=True)
    write_truth(scene, path)
