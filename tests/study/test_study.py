import importlib
import shutil
import subprocess
import sys
import time
from functools import partial

import distributed
import numpy as np
import pandas as pd
import pytest
from helpers import COMMAND, IN_NM, ROOT, harmonic, run, shared, switching, wait_for

import napari_dhmm as nd
from napari_dhmm.errors import Cancelled
from napari_dhmm.io.concentration import concentration_nm
from napari_dhmm.progress import silent
from napari_dhmm.simulate.scene import make_field, make_scene
from napari_dhmm.simulate.tether import Tether
from napari_dhmm.study import run as study_run
from napari_dhmm.study import steps
from napari_dhmm.study.jobs import Job, folder_names, read_study_sheet
from napari_dhmm.study.run import run_study

IN_NM_FLAGS = ("--units", "nm", "--frame-interval", 0.04)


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


def test_a_rerun_skips_what_is_done_and_refits_for_other_settings(study, tmp_path):
    folder, _ = study
    assert run("analyze", "sheet.csv", "--out", "local", cwd=folder).stdout.count("skipped") == 3
    copy = shutil.copytree(folder, tmp_path / "copy")
    other = run("analyze", "sheet.csv", "--out", "local", "--states", 2, cwd=copy)
    assert other.stdout.count("from its stored tracks") == 3
    assert nd.load(copy / "local" / "low").settings.states == 2
    assert len(pd.read_csv(copy / "local" / "all_beads.csv")) == 6


@pytest.mark.slow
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
            arguments = ["analyze", "sheet.csv", "--out", "cluster", "--scheduler", cluster.scheduler_address]
            processes.append(subprocess.Popen([*COMMAND, *arguments], cwd=folder))
            names = {address: worker["name"] for address, worker in client.scheduler_info()["workers"].items()}

            def writers():
                return [names[at] for at, tasks in client.processing().items() if any("write" in key for key in tasks)]

            wait_for(lambda: list(folder.glob("cluster/*/.writing")) and writers())
            processes[int(writers()[0][1])].kill()
            assert processes[2].wait(300) == 2  # For the bad file.
        finally:
            for process in processes:
                process.kill()
                process.wait()
    for name in ("high", "low", "=high"):
        pd.testing.assert_frame_equal(
            nd.load(folder / "cluster" / name).kinetics, nd.load(folder / "local" / name).kinetics
        )


@pytest.fixture
def small_cluster():
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", processes=False, protocol="tcp://", dashboard_address=None
    ) as cluster:
        yield cluster


def test_a_scheduler_without_the_package_is_named(small_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(study_run, "resolve_name", partial(importlib.import_module, package="absent"))
    with pytest.raises(nd.DhmmError, match="The scheduler does not have napari-dhmm"):
        list(run_study([Job(tmp_path / "a.npy")], tmp_path, IN_NM, False, silent, small_cluster.scheduler_address))


@pytest.mark.parametrize("joins_late", [False, True])
def test_a_worker_of_another_version_is_refused(tmp_path, joins_late):
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}

    def age():
        import napari_dhmm.study.run

        napari_dhmm.study.run.__version__ = "0.1.9"
        if not joins_late:  # One that joins late has not been asked for its version beforehand.
            napari_dhmm.__version__ = "0.1.9"

    np.save(tmp_path / "a.npy", harmonic(2000))
    with distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        client.run(age)
        with pytest.raises(nd.DhmmError, match=r"A worker has napari-dhmm 0\.1\.9"):
            sheet = pd.DataFrame({"file": [tmp_path / "a.npy"]})
            nd.analyze_study(sheet, IN_NM, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert not list(tmp_path.glob("out/*/run.json"))


def test_waiting_for_a_worker_is_shown_and_an_interrupt_stops_a_running_step(small_cluster):
    stages = []

    def endless(progress):
        try:
            for _ in range(3000):
                progress("Working", 0, 1)
                time.sleep(0.01)
        except Cancelled:
            distributed.Event("ended").set()

    with study_run._connect(
        small_cluster.scheduler_address, lambda stage, *_: (stages.append(stage), small_cluster.scale(1))
    ) as client:
        cluster = study_run._Cluster(client)
        running = cluster.start(endless, cluster.progress)
        wait_for(lambda: any(client.call_stack().values()))
        cluster.cancel()
        assert distributed.Event("ended", client).wait(20) and running.cancelled()
    assert "for a worker" in stages[0]


def one_bead_files(folder, levels_nm):
    for name, rms_nm in levels_nm.items():
        np.save(folder / f"{name}.npy", harmonic(4000, rms_nm, 0.6, seed=ord(name[0])))


def analyze_all(folder, *names):
    return run("analyze", *(f"{name}.npy" for name in names), "--out", "out", *IN_NM_FLAGS, cwd=folder)


@pytest.mark.slow
def test_files_of_one_bead_share_a_fit_which_is_redone_when_one_is_added(tmp_path):
    def looping(seed):
        return np.array([300, 200])[switching(4000, [2000, 2000], seed)]

    one_bead_files(tmp_path, {"a": looping(1), "b": looping(2), "c": 200, "d": looping(3)})
    assert "pooled loop lifetime" in analyze_all(tmp_path, "a", "b", "c").stdout
    assert nd.load(tmp_path / "out" / "c").summary.looped_fraction[0] == 1
    assert pd.read_csv(tmp_path / "out" / "shared_states.csv").rms_nm.tolist() == pytest.approx([300, 200], rel=0.03)
    (tmp_path / "a.npy").unlink()  # Archived since; its stored tracks serve.
    assert analyze_all(tmp_path, "a", "b", "c", "d").returncode == 0
    assert pd.read_csv(tmp_path / "out" / "conditions.csv").n_beads.tolist() == [4]
    assert nd.load(tmp_path / "out" / "a").population.n_beads.max() == 4


def test_a_recording_that_breaks_the_fit_or_has_changed_costs_the_others_nothing(tmp_path, monkeypatch):
    one_bead_files(tmp_path, {"a": 300, "b": 300, "c": 300})
    fit_recordings = steps.fit_recordings

    def study():
        jobs = [Job(tmp_path / f"{name}.npy") for name in "abc"]
        return {one.folder.name: one.error for one in run_study(jobs, tmp_path / "out", IN_NM, False, silent, None)}

    def fragile(recordings, progress, group):
        broken = any(one.source["name"] == "b.npy" for one in recordings)
        return 1 / 0 if broken else fit_recordings(recordings, progress, group=group)

    with monkeypatch.context() as patch:
        patch.setattr(steps, "fit_recordings", fragile)
        errors = study()
    assert errors["a"] == errors["c"] == "" and "ZeroDivisionError" in errors["b"]
    assert not any(study().values())
    one_bead_files(tmp_path, {"b": 280})
    (tmp_path / "out" / "c" / "shared_states.csv").unlink()
    assert not any(study().values())
    assert len(nd.load(tmp_path / "out" / "c").shared_states)
    assert nd.load(tmp_path / "out" / "b").beads.rms_nm[0] == pytest.approx(280, rel=0.04)


def test_a_result_of_format_1_is_refitted_with_its_condition(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "version_1" / "result", stored := tmp_path / "out" / "old")
    result = nd.load(stored)
    nd.Settings(**result.run["requested"]).save(tmp_path / "settings.toml")
    scene = make_scene(["looping"], 90, dt_s=0.08)
    scene.measured(5, np.random.default_rng(0)).to_csv(tmp_path / "new.csv", index=False)
    done = run("analyze", "old.csv", "new.csv", "--out", "out", "--settings", "settings.toml", cwd=tmp_path)
    assert done.returncode == 0 and "old.csv: done, from its stored tracks" in done.stdout, done.stdout
    assert pd.read_csv(tmp_path / "out" / "conditions.csv").n_beads.tolist() == [2]
    assert nd.load(stored).tracks.x_px.tolist() == result.tracks.x_px.tolist()


def test_a_study_of_format_1_goes_on_from_its_stored_tracks(tmp_path):
    shutil.copytree(ROOT / "tests" / "fixtures" / "version_2" / "study", out := tmp_path / "out")
    before = pd.read_csv(out / "conditions.csv").iloc[0]
    (sheet := tmp_path / "sheet.csv").write_text("file,condition\na.csv,1 nM\nb.csv,1 nM\n")
    assert run("analyze", sheet, "--out", out).stdout.count("from its stored tracks") == 2
    assert before.tau_lb_s_low < pd.read_csv(out / "conditions.csv").tau_lb_s[0] < before.tau_lb_s_high

    table = make_scene(["looping"], 90, dt_s=0.1, fields=("all",)).measured(5, np.random.default_rng(0))
    table.to_csv(tmp_path / "c.csv", index=False)
    sheet.write_text(sheet.read_text() + "c.csv,1 nM\n")
    assert run("analyze", sheet, "--out", out).returncode == 0
    assert pd.read_csv(out / "all_beads.csv").verdict.tolist() == ["looping"] * 3


@pytest.mark.slow
def test_recordings_at_other_frame_rates_keep_their_own_clocks(tmp_path):
    for seed, dt_s in enumerate((0.04, 1 / 30, 0.01)):
        rng = np.random.default_rng(seed)
        table = make_field([Tether(8, 8)] * 4, 200 if dt_s > 0.02 else 80, dt_s, rng).measured(5, rng)
        table.to_csv(tmp_path / f"{seed}.csv", index=False)
    assert run("analyze", "0.csv", "1.csv", "2.csv", "--out", "out", cwd=tmp_path).returncode == 0
    conditions = pd.read_csv(tmp_path / "out" / "conditions.csv")
    assert conditions.condition.tolist() == ["all, 0.0333 s frames", "all, 0.01 s frames"]
    assert conditions.n_beads.tolist() == [8, 4]
    assert (conditions.tau_lb_s_low < 8).all() and (conditions.tau_lb_s_high > 8).all()


@pytest.mark.parametrize(("kind", "rms_nm"), [("trj", [148, 130, 112]), ("cal", [151])])
@pytest.mark.slow
def test_the_lac_traces_as_one_condition(tmp_path, kind, rms_nm):
    files = [shared(f"lac/bead{bead}_{kind}_raw.mat") for bead in (1, 2, 4)]
    assert run("analyze", *files, "--out", tmp_path, "--units", "nm", "--frame-interval", 1 / 30).returncode == 0
    assert pd.read_csv(tmp_path / "shared_states.csv").rms_nm.tolist() == pytest.approx(rms_nm, abs=4)
    assert (pd.read_csv(tmp_path / "all_beads.csv").verdict == "looping").any() == (kind == "trj")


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
