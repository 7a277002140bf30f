"""Analyse cached inputs with whichever napari_dhmm is first on the path, and write what the judge needs.

The arguments are this worker's number, the folder for the answers and the inputs' folders. Workers share those.
"""

import json
import os
import sys
import time
import traceback
from pathlib import Path

import pandas as pd

import napari_dhmm as nd


def answer(folder):
    options = json.loads((folder / "about.json").read_text(encoding="utf-8"))["options"]
    if (folder / "control.csv").exists():
        options["control"] = folder / "control.csv"
    tracks, began = pd.read_parquet(folder / "tracks.parquet"), time.process_time()
    result = nd.analyze(tracks, nd.Settings(**options))
    columns = ["quantity", "value", "low", "high"]
    n_distrusted = sum(found.values["n"] for found in result.diagnostics if found.code == "distrusted_fiducials")
    codes = {found.code for found in result.diagnostics}
    if len(result.population.query("quantity == 'unseen_dwells_decide' and value == 1")):
        codes.add("not_exponential")
    return {
        "n_fiducials": int((result.beads.status == "stuck").sum() - n_distrusted),
        "seconds": time.process_time() - began,
        "population": result.population[columns].to_numpy().tolist(),
        "last_period": result.periods.drop_duplicates("quantity", keep="last")[columns].to_numpy().tolist(),
        "n_looping": int((result.kinetics.query("field == 'combined'").verdict == "looping").sum()),
        "levels_nm": result.shared_states.rms_nm.tolist(),
        "codes": sorted(codes),
    }


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # With a core each, the workers do not hand their work to threads.
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[int(sys.argv[1])]})
    answers, *folders = map(Path, sys.argv[2:])
    for folder in folders:
        try:
            file = (answers / f"{folder.name}.json").open("x", encoding="utf-8")
        except FileExistsError:
            continue
        with file:
            try:
                json.dump(answer(folder), file)
            except Exception:  # One crash must not cost hours of other runs. The judge counts it as wrong.
                json.dump({"error": traceback.format_exc()}, file)
