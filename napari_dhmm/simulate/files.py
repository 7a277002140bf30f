"""Simulations as files."""

from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import DhmmError
from ..io.result_folder.csv_files import read_csv, write_csv
from ..io.result_folder.folder import is_result, read_run
from ..kinetics.model.step_models import Model, load_model
from ..kinetics.model.transitions import Kinetics
from ..progress import Progress
from .microscope import Optics, SimulatedMovie, write_tiff
from .scene import Scene


def saved_model(source: str) -> tuple[Model, Array | None, tuple[float, float] | None]:
    """Step models, and if they come from a result folder, also its (K, K) shared rates and tau_LF and tau_LB."""
    if not is_result(folder := Path(source)):
        return load_model(source), None, None
    stored = read_run(folder).get("step_models") or {}
    if (
        not stored
        or not (folder / "shared_rates.csv").is_file()
        or not len(moves := read_csv(folder / "shared_rates.csv"))
    ):
        raise DhmmError(f"The result in '{folder}' has no shared rates. Give one in which beads loop, or a model file.")
    n_states = moves.from_state.max() + 1
    models = [Model.from_dict(model) for model in stored.values() if len(model["states"]) == n_states]
    typical = sorted(models, key=lambda own: own.rms_nm[0])[len(models) // 2]
    rates_per_s = np.zeros((n_states, n_states))
    rates_per_s[moves.from_state, moves.to_state] = moves.rate_per_s
    flows = Kinetics.of_rates(rates_per_s, typical.openness).flows()
    return typical, rates_per_s, (float(flows.tau_lf_s), float(flows.tau_lb_s))


def truth_file(beside: Path) -> Path:
    return beside.with_name(f"{beside.stem}_truth.csv.gz")


def write_truth(scene: Scene, beside: Path) -> Path:
    path = truth_file(beside)
    scene.truth().to_csv(path, index=False, compression={"method": "gzip", "mtime": 0})
    return path


def write_simulation(scene: Scene, path: Path, noise: float, seed: int, progress: Progress) -> Path:
    """A table or a movie, by the ending of ``path``. Returns the file with the truth."""
    if path.suffix.lower() == ".csv":
        write_csv(scene.measured(noise, np.random.default_rng([seed, 1])).dropna(), path)
    elif path.suffix.lower() in (".tif", ".tiff"):
        write_tiff(SimulatedMovie(scene, Optics(noise=noise), seed), path, progress=progress)
    else:
        raise DhmmError(f"--out must end in .csv for traces or .tif for a movie, and '{path.name}' does not.")
    return write_truth(scene, path)
