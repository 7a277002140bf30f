"""Whole analyses of tables with many beads, and a study of many small ones. Each run is a process (Linux)."""

from functools import partial

import numpy as np
import pandas as pd

from napari_dhmm.io.result_folder.csv_files import write_csv
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether
from scripts.doc_tables import Row

from .release import analysis_cost, beside_the_release, cost, in_turns, installed, last_line

_REFIT = """
import sys, time
import napari_dhmm as nd
from napari_dhmm.pipeline.run import refit
analysis, times = nd.analyze(sys.argv[1]), []
for bead in (3, 4):
    began = time.perf_counter()
    refit(analysis, nd.Settings(exclude=[bead]))
    times.append(time.perf_counter() - began)
print(min(times))
"""
_READ = "import sys, pandas; pandas.read_csv(sys.argv[1], engine='pyarrow')"
_LOAD = "import sys, napari_dhmm; napari_dhmm.load(sys.argv[1])"


def _table(path, n_beads, duration_s, seed=0):
    rng = np.random.default_rng(seed)
    table = make_field([Tether(20, 20, 900, 570, 245)] * n_beads, duration_s, 1 / 30, rng).measured(6, rng)
    write_csv(table[["bead", "time_s", "x_nm", "y_nm"]], path)
    return path


def _many_beads(folder, released, now):
    long, short = _table(folder / "300.csv", 300, 600), _table(folder / "3000.csv", 3000, 60)
    works = [partial(analysis_cost, tree, path) for tree, path in ((released, long), (now, long), (now, short))]
    (old_s, old_mb), (new_s, new_mb), (many_s, many_mb), read = in_turns([*works, partial(cost, now, _READ, long)], 3)
    yield Row(
        "300 beads for 10 minutes",
        f"pandas reads the table: {read[0]:.1f} s, {read[1]:.0f} MB",
        f"{new_s:.1f} s, {new_mb:.0f} MB",
        "0.5 of the release's time, under 1 GB",
        new_s <= 0.5 * old_s and new_mb < 1000,
        f"{beside_the_release(old_s, new_s)}; {old_mb:.0f} MB",
    )
    measured = f"{many_s:.0f} s, {many_s / new_s:.1f} times as long; {many_mb:.0f} MB"
    yield Row(
        "3,000 beads for 1 minute", "the 300, which have as many points", measured, "1.5 times", many_s <= 1.5 * new_s
    )
    analysis_cost(now, long, result := folder / "result")
    new, read = cost(now, _LOAD, result), cost(now, _READ, result / "tracks.csv")
    yield Row(
        "Loading the result of the 300",
        f"pandas reads tracks.csv: {read.s:.1f} s, {read.mb:.0f} MB",
        f"{new.s:.1f} s, {new.mb:.0f} MB",
        "under 1 GB",
        new.mb < 1000,
    )


def _study(folder, released, now):
    files = [_table(folder / f"recording{seed}.csv", 3, 120, seed).name for seed in range(100)]
    conditions = [f"condition{at % 4}" for at in range(len(files))]
    pd.DataFrame({"file": files, "condition": conditions}).to_csv(sheet := folder / "sheet.csv", index=False)
    before, old, after = (analysis_cost(tree, sheet) for tree in (now, released, now))
    new_s = (before.s + after.s) / 2
    yield Row(
        "A study of 100 recordings, each of 3 beads for 2 minutes",
        "",
        f"{new_s:.0f} s, {after.mb:.0f} MB",
        "0.4 of the release's time",
        new_s <= 0.4 * old.s,
        beside_the_release(old.s, new_s),
    )


def measure():
    with installed() as (folder, trees):
        table = _table(folder / "60.csv", 60, 600)
        for tree in trees:  # This compiles the kernels.
            analysis_cost(tree, table)
        old_s, new_s = in_turns([partial(last_line, tree, _REFIT, table) for tree in trees], 3)
        earlier = beside_the_release(old_s, new_s)
        yield Row(
            "60 beads: refit without one",
            "",
            f"{new_s:.1f} s",
            "0.3 of the release's time",
            new_s <= 0.3 * old_s,
            earlier,
        )
        yield from _many_beads(folder, *trees)
        yield from _study(folder, *trees)
