"""The joint fit of many beads, beside the last release. Each run is a process (Linux)."""

import tempfile
from pathlib import Path

import numpy as np

from napari_dhmm.io.result_folder.csv_files import write_csv
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether
from scripts.doc_tables import ROOT, Row

from .release import command_cost, last_line, released_tree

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


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        released = released_tree(folder, "8b8b3c0")
        table = make_field([Tether(20, 20, 900, 570, 245)] * 300, 600, 1 / 30, rng).measured(6, rng)
        paths = {n_beads: folder / f"{n_beads}_beads.csv" for n_beads in (60, 150, 300)}
        for n_beads, path in paths.items():
            write_csv(table.loc[table.bead < n_beads, ["bead", "time_s", "x_nm", "y_nm"]], path)

        # The refits go first, and so compile the kernels of both trees.
        before, now = (last_line(tree, _REFIT, paths[60]) for tree in (released, ROOT))
        refit = f"{now:.2f} s, {now / before:.2f} of that"
        yield Row("60 beads: refit without one", f"{before:.1f} s", refit, "no slower", now <= before)

        # In turns, since a machine's speed changes over minutes.
        turns = [[command_cost(tree, "analyze", paths[300], 1) for tree in (released, ROOT)] for _ in range(3)]
        (old_s, all_s), (old_mb, all_mb) = np.min(turns, axis=0)[:, 0], np.max(turns, axis=0)[:, 1]
        half_s, _ = command_cost(ROOT, "analyze", paths[150])
        whole = f"{all_s:.1f} s, {all_s / old_s:.2f} of that"
        yield Row("300 beads: `analyze`", f"{old_s:.0f} s", whole, "no slower", all_s <= old_s)
        yield Row("300 beads: peak memory", f"{old_mb:.0f} MB", f"{all_mb:.0f} MB", "no more", all_mb <= old_mb)
        halved = f"{half_s:.1f} s; 300 take {all_s / half_s:.1f} times as long"
        yield Row("150 beads: `analyze`", "", halved, "linear", all_s < 2.2 * half_s)
