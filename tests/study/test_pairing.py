from pathlib import Path

import pytest

from napari_dhmm import DhmmError
from napari_dhmm.study.pairing import paired_controls


@pytest.mark.parametrize(
    "pairs",
    [
        {"bead1_trj_raw.mat": "bead1_cal_raw.mat", "bead10_trj_raw.mat": "bead10_cal_raw.mat"},
        {"day1_bead2 10nM.csv": "day1_bead2 control.csv.gz", "day2_bead1 10nM.csv": "Day2-Bead1-control.csv"},
        {"mon/field_lac.tif": "mon/field_before.tif", "tue/field_lac.tif": "tue/field_before.tif"},
        {"f_1_100pM.tif": "f_1_0pM.tif", "f_2_100pM.tif": "f_2_0pM.tif"},
    ],
)
def test_each_control_goes_to_the_recording_with_its_name(pairs):
    wanted = {Path(recording): Path(control) for recording, control in pairs.items()}
    assert paired_controls(list(wanted), list(wanted.values())[::-1]) == wanted


@pytest.mark.parametrize(
    ("recordings", "controls"),
    [
        (["bead1_trj.mat", "bead2_trj.mat"], ["bead1_cal.mat", "bead3_cal.mat"]),
        (["a_trj_raw.mat", "b_trj_raw.mat"], ["c_cal_raw.mat"]),
        (["bead1_trj.mat"], ["bead1_cal.mat", "bead1_before.mat"]),
    ],
)
def test_a_doubt_is_not_settled_by_a_guess(recordings, controls):
    with pytest.raises(DhmmError, match="choose it alone"):
        paired_controls(list(map(Path, recordings)), list(map(Path, controls)))
