"""Simulations as files."""

from pathlib import Path

import numpy as np

from ..errors import DhmmError
from ..io.result_folder.csv_files import write_csv
from ..progress import Progress
from .microscope import Optics, SimulatedMovie, write_tiff
from .scene import Scene


def parse_change(text: str) -> tuple[float, float, float]:
    try:
        time_s, tau_lf_s, tau_lb_s = map(float, text.split(":"))
    except ValueError:
        raise DhmmError(f"--change cannot be '{text}'. Give the time and both lifetimes in s, as in 700:3:4.") from None
    return time_s, tau_lf_s, tau_lb_s


def truth_file(beside: Path) -> Path:
    return beside.with_name(f"{beside.stem}_truth.csv.gz")


def write_truth(scene: Scene, beside: Path) -> Path:
    path = truth_file(beside)
    scene.truth().to_csv(path, index=False, compression={"method": "gzip", "mtime": 0})
    return path


def write_simulation(scene: Scene, path: Path, noise: float, seed: int, progress: Progress) -> Path:
    """A table or a movie, by the ending of ``path``. Returns the file with the truth."""
    if path.suffix.lower() == ".csv":
        write_csv(scene.measured(noise, np.random.default_rng([seed, 1])), path)
    elif path.suffix.lower() in (".tif", ".tiff"):
        write_tiff(SimulatedMovie(scene, Optics(noise=noise), seed), path, progress=progress)
    else:
        raise DhmmError(f"--out must end in .csv for traces or .tif for a movie, and '{path.name}' does not.")
    return write_truth(scene, path)
