"""Names reach the figures and the tables as the user typed them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, harmonic
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import napari_dhmm as nd

NAMES = ["Lac repressor, wild type, 10 nM", "Lac repressor, wild type, 100 nM", "野生型 对照"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    files = [folder / f"{seed}.npy" for seed in range(len(NAMES))]
    for seed, file in enumerate(files):
        np.save(file, harmonic(2000, seed=seed))
    sheet = pd.DataFrame({"file": files, "condition": NAMES})
    return nd.analyze_study(sheet, IN_NM.replace(figures="svg"), folder / "out")


def test_figures_have_whole_names_and_a_glyph_for_each_letter(study):
    figure = Figure(layout="constrained")
    ax = study.plot("rms", figure.add_subplot())
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # matplotlib warns of each letter that it draws as a box.
        FigureCanvasAgg(figure).draw()
    assert [" ".join(label.get_text().split()) for label in ax.get_xticklabels()] == NAMES


def test_a_bead_that_is_named_like_a_number_keeps_its_name(tmp_path):
    xy_nm = harmonic(9000, np.repeat([300, 200], 4500), 0.6)
    nd.analyze(pd.DataFrame({"bead": "007", "x": xy_nm[:, 0], "y": xy_nm[:, 1]}), IN_NM).save(tmp_path)
    assert "007" in nd.load(tmp_path).range_changes.bead_id.tolist()
