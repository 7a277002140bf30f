"""How long the window stays blocked while 60 beads are reviewed."""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import napari_dhmm as nd
from napari_dhmm.simulate.scene import make_field
from napari_dhmm.simulate.tether import Tether
from scripts.doc_tables import Row


def _longest_block_s(action, done):
    """Of the action itself and of each turn of the event loop, until it is done and drawn."""
    from qtpy.QtWidgets import QApplication

    longest, step, quiet_turns = 0.0, action, 0
    while quiet_turns < 20:
        began = time.perf_counter()
        step()
        longest, step = max(longest, time.perf_counter() - began), QApplication.processEvents
        quiet_turns = quiet_turns + 1 if done() else 0
        time.sleep(0.005)
    return longest


def measure():
    from qtpy.QtCore import Qt
    from qtpy.QtWidgets import QFileDialog

    from napari_dhmm.gui.launch import open_viewer
    from napari_dhmm.gui.viewer.workspace import Workspace

    rng = np.random.default_rng(0)
    analysis = nd.analyze(make_field([Tether(20, 20, 900, 570, 245)] * 60, 600, 1 / 30, rng).measured(6, rng))
    viewer = open_viewer(None, nd.Settings())
    viewer.window.resize(1366, 768)
    workspace = Workspace.of(viewer)
    dock = workspace.dock("DHMM")

    def block_s(action):
        return _longest_block_s(action, lambda: not (workspace.runner.busy or dock.exports.runner.busy))

    block_s(lambda: workspace.run(lambda _: analysis, None))
    blocks = {
        "Select a bead": max(block_s(lambda row=row: dock.table.selectRow(row)) for row in range(5, 0, -1)),
        "Reject five": max(
            block_s(lambda row=row: dock.table.item(row, 0).setCheckState(Qt.CheckState.Unchecked))
            for row in range(2, 7)
        ),
        "Leave out two spans": max(
            block_s(lambda at=at: workspace.dock("Time").trace.box.span_dragged.emit(at, at + 30)) for at in (50, 200)
        ),
        "Undo one": block_s(dock.undo.click),
    }
    with tempfile.TemporaryDirectory() as folder, patch.object(QFileDialog, "getSaveFileName", lambda *_: (folder, "")):
        blocks["Save"] = block_s(dock.exports.save.click)
        blocks["Reopen"] = block_s(lambda: workspace.open_result(Path(folder)))
        block_s(viewer.layers.clear)
        blocks["Reopen in an empty window"] = block_s(lambda: workspace.open_result(Path(folder)))
    settings = workspace.analysis.settings
    assert settings.exclude == tuple("23456") and settings.exclude_span == (("1", 50, 80),)
    viewer.close()
    for name, seconds in blocks.items():
        yield Row(name, "", f"{seconds:.2f} s", "at most 0.2 s", seconds <= 0.2)
