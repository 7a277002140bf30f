import subprocess
import sys

import distributed
import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, run, wait_for

import napari_dhmm as nd
from napari_dhmm.simulate.scene import make_scene
from napari_dhmm.simulate.tether import Tether
from napari_dhmm.study.jobs import Job, concentration_nm, folder_names, read_study_sheet


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three recordings and one bad file, analysed on this machine."""
    folder = tmp_path_factory.mktemp("study")
    for seed, (name, tau_lf) in enumerate((("low", 30), ("high", 3), ("=high", 3))):
        scene = make_scene(["looping", "stuck"], 240, tether=Tether(tau_lf), seed=seed)
        scene.measured(5, np.random.default_rng(0)).to_csv(folder / f"{name}.csv", index=False)
    (folder / "bad.tif").write_text("no movie")
    (folder / "sheet.csv").write_text("File;Condition\nbad.tif;1 nM\nhigh.csv;0,1 uM\nlow.csv;1 nM\n=high.csv;0,1 uM\n")
    return folder, run("analyze", "sheet.csv", "--out", "local", cwd=folder)


def test_a_bad_file_does_not_stop_the_study(study):
    folder, done = study
    assert done.returncode == 2 and "1 of 4 recordings failed" in done.stderr
    beads, conditions = (pd.read_csv(folder / "local" / name) for name in ("all_beads.csv", "conditions.csv"))
    assert beads.file.tolist() == ["high.csv"] * 2 + ["low.csv"] * 2 + ["'=high.csv"] * 2
    assert conditions.concentration_nm.tolist() == [1, 100] and conditions.n_beads.tolist() == [1, 2]
    assert conditions.looping_probability[0] < 0.5 < conditions.looping_probability[1]
    assert "bad.tif was not analysed" in (folder / "local" / "report.html").read_text(encoding="utf-8")


def test_a_rerun_skips_what_is_done_but_not_other_settings(study):
    folder, _ = study
    assert run("analyze", "sheet.csv", "--out", "local", cwd=folder).stdout.count("skipped") == 3
    other = run("analyze", "sheet.csv", "--out", "local", "--states", 2, cwd=folder)
    assert other.stdout.count("other settings") == 3
    assert len(pd.read_csv(folder / "local" / "all_beads.csv")) == 6


def test_a_cluster_that_loses_a_worker_gives_the_same_results(study):
    folder, _ = study
    with (
        distributed.LocalCluster(n_workers=0, host="127.0.0.1", processes=True, dashboard_address=None) as cluster,
        cluster.get_client() as client,
    ):
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
        ]
        processes = [
            subprocess.Popen([*command, "--name", f"w{number}"], stderr=subprocess.DEVNULL) for number in range(2)
        ]
        try:
            client.wait_for_workers(2, 120)
            doomed = next(
                address for address, worker in client.scheduler_info()["workers"].items() if worker["name"] == "w0"
            )
            arguments = [
                "analyze",
                "high.csv",
                "low.csv",
                "=high.csv",
                "--out",
                "cluster",
                "--scheduler",
                cluster.scheduler_address,
            ]
            processes.append(subprocess.Popen([*COMMAND, *arguments], cwd=folder))
            wait_for(lambda: len(list(folder.glob("cluster/*/.writing"))) and client.processing().get(doomed))
            processes[0].kill()
            assert processes[2].wait(300) == 0
        finally:
            for process in processes:
                process.kill()
                process.wait()
    for name in ("high", "low", "=high"):
        pd.testing.assert_frame_equal(
            nd.load(folder / "cluster" / name).kinetics, nd.load(folder / "local" / name).kinetics
        )


def test_sheets_and_folder_names(tmp_path):
    (tmp_path / "s.csv").write_text(
        "My study\n\nfile,control,Concentration (pM)\nday1\\a.tif,c.tif,500\nday2/a.tif,,0\n", encoding="utf-16"
    )
    jobs = read_study_sheet(tmp_path / "s.csv")
    assert jobs == [
        Job(tmp_path / "day1/a.tif", "500 pM", tmp_path / "c.tif", 0.5),
        Job(tmp_path / "day2/a.tif", "0 pM", None, 0),
    ]
    assert folder_names(jobs) == ["day1_a_tif", "day2_a_tif"]
    with pytest.raises(nd.DhmmError, match="twice"):
        folder_names(jobs * 2)
    assert np.isnan(
        [concentration_nm(text) for text in ("wild type", "1,000 nM", "500 nm beads", "1 nM + 5 mM Mg")]
    ).all()
