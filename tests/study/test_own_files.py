"""Nothing of the user's is lost, and a study that was disturbed goes on."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pytest
from helpers import IN_NM, ROOT, harmonic, run

import napari_dhmm as nd
from napari_dhmm.io.result_folder.lock import claimed
from napari_dhmm.progress import silent
from napari_dhmm.study import run as study_run
from napari_dhmm.study import steps
from napari_dhmm.study.jobs import Job
from napari_dhmm.study.plan import Plan
from napari_dhmm.study.run import run_study, study_folder
from napari_dhmm.study.summary import write_summary

FLAGS = ("--units", "nm", "--frame-interval", 0.04)
RELEASED = ROOT / "tests" / "fixtures" / "version_2"


def recordings(folder, names="ab"):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        np.save(folder / f"{name}.npy", harmonic(2000, 300, 0.6, seed=ord(name)))
    return [Job(folder / f"{name}.npy") for name in names]


def study(jobs, out, settings=IN_NM, overwrite=False, scheduler=None):
    plan = Plan(jobs, settings).with_edits_from(out)
    with study_folder(out, jobs, settings):
        outcomes = list(run_study(plan.jobs, out, settings, overwrite, silent, scheduler))
        if not all(outcome.error for outcome in outcomes):
            write_summary(outcomes, plan, out)
    return {outcome.folder.name: outcome for outcome in outcomes}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def result():
    return nd.analyze(harmonic(2000, 300, 0.6, seed=1), IN_NM)


@pytest.mark.parametrize("name", ["titration.csv", "conditions.csv", "report.html", "study.json", "ruler.csv"])
def test_a_study_does_not_replace_a_file_of_the_user(tmp_path, name):
    jobs = recordings(tmp_path)
    (tmp_path / name).write_text("file\na.npy\nb.npy\n")
    before = contents(tmp_path)
    with pytest.raises(nd.DhmmError, match=f"{name}' was not written by napari-dhmm"):
        study(jobs, tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_an_input_is_never_an_output(tmp_path, result):
    recordings(tmp_path)
    (tmp_path / "titration.csv").write_text("file\na.npy\nb.npy\n")
    result.save(tmp_path / "own")
    before = contents(tmp_path)
    for source, out in (("titration.csv", "."), ("own/tracks.csv", "own")):
        done = run("analyze", source, "--out", out, "--overwrite", *FLAGS, cwd=tmp_path)
        assert done.returncode == 2 and "is an input" in " ".join(done.stderr.split())
    with pytest.raises(nd.DhmmError, match="is an input"):
        nd.analyze(tmp_path / "own" / "tracks.csv", IN_NM).save(tmp_path / "own", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("listed", [True, False])
def test_overwriting_removes_our_figures_and_no_others(tmp_path, result, listed):
    nd.analyze(harmonic(2000, 300, 0.6, seed=1), IN_NM.replace(figures="svg")).save(tmp_path)
    assert (tmp_path / "figures" / "drift.svg").exists()
    if not listed:  # As the releases before 0.2.0 left it.
        (tmp_path / ".own_files.json").unlink()
    for name in ("figures/for_the_paper.svg", "notes.txt"):
        (tmp_path / name).write_text("mine")
    result.save(tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "figures").iterdir()] == ["for_the_paper.svg"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_table_that_the_user_has_edited_is_kept_and_a_list_claims_nothing_else(tmp_path, result):
    result.save(out := tmp_path / "out")
    (out / "beads.csv").write_text("my remarks")
    (tmp_path / "thesis.txt").write_text("mine")
    listed = json.loads((out / ".own_files.json").read_text())
    (out / ".own_files.json").write_text(json.dumps({**listed, "../thesis.txt": ""}))
    result.save(out, overwrite=True)
    assert (out / "beads.yours_1.csv").read_text() == "my remarks" and len(nd.load(out).beads) == 1
    assert (tmp_path / "thesis.txt").read_text() == "mine"


def test_a_released_study_owns_its_tables_but_not_a_sheet_among_them(tmp_path):
    shutil.copytree(RELEASED / "study", out := tmp_path / "out")
    with study_folder(out, [], IN_NM):
        (out / "titration.csv").write_text("file,condition\na.csv,1 nM\n")
    with pytest.raises(nd.DhmmError, match="was not written"), study_folder(out, [], IN_NM):
        pass


def test_one_run_writes_at_a_time_and_a_killed_one_holds_nothing(tmp_path, result):
    hold = "import sys, pathlib; from napari_dhmm.io.result_folder.lock import claimed\n"
    hold += "with claimed(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], stdin=-1, stdout=-1) as other:
        other.stdout.readline()
        with pytest.raises(nd.DhmmError, match="Another run is writing"):
            result.save(tmp_path, overwrite=True)
        other.kill()
    result.save(tmp_path)
    with claimed(tmp_path / "never" / "used"):
        pass
    assert not (tmp_path / "never").exists() and not (tmp_path / ".lease").exists()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_drive_without_locks_can_be_written(tmp_path, result, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    result.save(tmp_path)
    result.save(tmp_path, overwrite=True)
    assert len(nd.load(tmp_path).beads) == 1


def test_the_lock_of_a_run_that_died_on_another_computer_runs_out(tmp_path, result):
    with claimed(tmp_path):
        marker = (tmp_path / ".lease").read_text()
    assert socket.gethostname() in marker
    (tmp_path / ".lease").write_text(marker.replace(socket.gethostname(), "node17"))
    result.save(tmp_path)
    assert len(nd.load(tmp_path).beads) == 1 and not (tmp_path / ".lease").exists()


def test_a_missing_file_does_not_take_the_result_of_its_namesake(tmp_path):
    a, b = recordings(tmp_path / "day1")
    study([a, b], tmp_path / "out")
    for missing in ("day2/a.npy", "day1/a.csv", "a.npy"):
        assert "does not exist" in study([Job(tmp_path / missing), b], tmp_path / "out")["a"].error


def test_edits_and_results_move_with_the_project(tmp_path):
    def jobs(project):
        return [Job(project / "raw" / f"{name}.npy", control=project / "raw" / "c.npy") for name in "ab"]

    recordings(tmp_path / "first" / "raw", "abc")
    a, b = jobs(tmp_path / "first")
    study([replace(a, edits={"end": 70.0}), b], tmp_path / "first" / "out")
    moved = (tmp_path / "first").rename(tmp_path / "second")
    (moved / "raw" / "b.npy").unlink()  # Archived.
    assert all(outcome.skipped for outcome in study(jobs(moved), moved / "out").values())
    assert [job.edits for job in Plan.read(moved / "out").jobs] == [{"end": 70.0}, {}]


def test_after_an_interrupted_overwrite_the_condition_is_fitted_again(tmp_path):
    jobs, other = recordings(tmp_path, "abc"), IN_NM.replace(states=2)
    study(jobs, out := tmp_path / "out")
    shutil.copytree(out / "c", tmp_path / "c")
    study(jobs, out, other, overwrite=True)
    shutil.rmtree(out / "c")
    (tmp_path / "c").rename(out / "c")  # The run did not get as far as this one.
    assert study(jobs, out, other)["c"].how == "done, from its stored tracks"
    assert nd.load(out / "c").settings.states == 2
    assert pd.read_csv(out / "conditions.csv").n_beads.tolist() == [3]


@pytest.mark.parametrize("table", ["tracks", "kinetics", "shared_states"])
def test_a_recording_whose_table_is_deleted_or_saved_again_is_redone(tmp_path, table):
    jobs, path = recordings(tmp_path), tmp_path / "out" / "a" / f"{table}.csv"
    study(jobs, tmp_path / "out")
    written = pd.read_csv(path)
    for spoil in (Path.unlink, lambda path: pd.read_csv(path).to_csv(path, sep=";", decimal=",", index=False)):
        spoil(path)
        assert not study(jobs, tmp_path / "out")["a"].error
        pd.testing.assert_frame_equal(pd.read_csv(path), written, rtol=1e-3)


@pytest.mark.slow
def test_a_study_survives_a_worker_that_dies_after_the_first_results(tmp_path):
    """The fit dies with the worker, so every recording is read again, also those whose result is there."""

    def dying(*arguments, write=steps.write, out=tmp_path / "out", died=tmp_path / "died"):
        import os

        if len(list(out.glob("*/run.json"))) >= 3 and not died.exists():
            died.touch()
            os._exit(1)
        return write(*arguments)

    jobs = recordings(tmp_path, "abcdefghijklmno")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, pytest.MonkeyPatch.context() as patch:
        start = study_run._Cluster.start
        patch.setattr(
            study_run._Cluster,
            "start",
            lambda self, step, *arguments: start(self, dying if step is steps.write else step, *arguments),
        )
        outcomes = study(jobs, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert (tmp_path / "died").exists() and [outcome.error for outcome in outcomes.values()] == [""] * 15
    assert pd.read_csv(tmp_path / "out" / "conditions.csv").n_beads.tolist() == [15]


def test_a_bead_in_two_tables_counts_once_and_the_study_says_how_it_read_them(tmp_path):
    tables = [pd.DataFrame(harmonic(2000, seed=seed), columns=["x", "y"]).assign(bead=seed) for seed in range(3)]
    pd.concat(tables[:2]).to_csv(tmp_path / "a.csv", index=False)
    pd.concat(tables[1:]).round(1).to_csv(tmp_path / "b.csv", index=False)
    done = run("analyze", "a.csv", "b.csv", "--units", "nm", "--frame-interval", 0.04, "--out", "out", cwd=tmp_path)
    beads = pd.read_csv(tmp_path / "out" / "all_beads.csv")
    assert list(beads.status) == ["ok", "ok", "excluded", "ok"] and "copy of bead 1 of a.csv" in beads.reason[2]
    assert "from 3 beads" in done.stdout and "b.csv: Beads that are copies" in done.stdout
    assert "a.csv and 1 more: Read " in done.stdout


def test_a_folder_of_frames_and_a_truth_file_are_left_alone(tmp_path):
    (tmp_path / "frames").mkdir()
    done = run("analyze", "frames", "--out", "frames", cwd=tmp_path)
    assert "holds the input's frames" in done.stderr and not list((tmp_path / "frames").iterdir())
    (tmp_path / "x_truth.csv.gz").write_text("mine")
    done = run("simulate", "--duration", 1, "--out", "x.csv", cwd=tmp_path)
    assert "exists already" in done.stderr and (tmp_path / "x_truth.csv.gz").read_text() == "mine"
