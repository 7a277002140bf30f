"""A study gives the numbers of its files as they are now, and redoes only what a change touches."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from helpers import CAMERA, IN_NM, SAMPLE, SHORT_SAMPLE, harmonic, switching

import napari_dhmm as nd
from napari_dhmm.progress import silent
from napari_dhmm.study import steps
from napari_dhmm.study.jobs import Job
from napari_dhmm.study.plan import Plan
from napari_dhmm.study.run import run_study, study_folder
from napari_dhmm.study.summary import write_summary

N_POINTS = 7500


def looping(looped_s, seed, ranges_nm=(300, 180)):
    states = switching(N_POINTS, (150, looped_s / 0.04), seed)
    return harmonic(N_POINTS, np.array(ranges_nm)[states], 0.6, seed)


def study(jobs, out, settings=IN_NM, progress=silent):
    """Run the study, and return what it says of each recording."""
    plan = Plan(jobs, settings).with_edits_from(out)
    with study_folder(out, jobs, settings):
        outcomes = list(run_study(plan.jobs, out, settings, False, progress, None))
        if not all(outcome.error for outcome in outcomes):
            write_summary(outcomes, plan, out)
    return {outcome.folder.name: outcome.how for outcome in outcomes}


def loop_lifetime_s(out):
    return pd.read_csv(out / "conditions.csv").tau_lb_s[0]


def with_the_date_of(model, path):
    os.utime(path, ns=(model.st_atime_ns, model.st_mtime_ns))


def test_another_file_of_the_same_name_size_and_date_is_analysed(tmp_path):
    for folder, looped_s in (("wrong", 3), ("right", 12)):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "a.npy", looping(looped_s, 0))
    with_the_date_of((tmp_path / "wrong/a.npy").stat(), tmp_path / "right/a.npy")
    study([Job(tmp_path / "wrong/a.npy")], out := tmp_path / "out")
    assert loop_lifetime_s(out) < 5
    assert study([Job(tmp_path / "right/a.npy")], out) == {"a": "done again, as its file has changed"}
    assert loop_lifetime_s(out) > 8


def test_frames_that_were_exported_again_over_a_folder_are_tracked_again(tmp_path):
    frames, folder = tifffile.imread(SAMPLE, key=range(200)), tmp_path / "frames"
    folder.mkdir()

    def export(first):
        for at in range(100):
            tifffile.imwrite(folder / f"img_{at}.tif", frames[first + at])

    export(0)
    status = folder.stat()
    study([Job(folder)], out := tmp_path / "out", CAMERA)
    export(100)
    with_the_date_of(status, folder)
    assert "its file has changed" in study([Job(folder)], out, CAMERA)["frames"]
    assert nd.load(out / "frames").tracks.x_px.tolist() == pytest.approx(nd.track(folder, CAMERA).tracks.x_px.tolist())


def test_a_movie_that_is_still_being_copied_is_not_stored_as_done(tmp_path):
    whole, path = SHORT_SAMPLE.read_bytes(), tmp_path / "a.tif"
    path.write_bytes(whole[: 2 * len(whole) // 3])

    def copy_goes_on(*_):
        if path.stat().st_size < len(whole):
            with path.open("ab") as file:
                file.write(whole[path.stat().st_size :])

    assert "changed while it was read" in study([Job(path)], out := tmp_path / "out", CAMERA, copy_goes_on)["a"]
    assert study([Job(path)], out, CAMERA) == {"a": "done"}
    assert len(nd.load(out / "a").tracks) == len(nd.track(SHORT_SAMPLE).tracks)


@pytest.fixture
def project(tmp_path):
    (raw := tmp_path / "project").mkdir()
    for seed, name in enumerate("ab"):
        np.save(raw / f"{name}.npy", looping(5, seed))
    study([Job(raw / "a.npy", edits={"exclude_span": [["0", 10.0, 40.0]]}), Job(raw / "b.npy")], raw / "out")
    return raw


def jobs_in(project):
    return [Job(project / f"{name}.npy") for name in "ab"]


def test_a_copy_with_new_dates_is_already_done(project, tmp_path):
    copy = shutil.copytree(project, tmp_path / "copy", copy_function=shutil.copyfile)
    assert set(study(jobs_in(copy), copy / "out").values()) == {"skipped, already done"}


def test_figures_need_no_new_fit_and_another_fit_needs_no_new_reading(project, monkeypatch):
    monkeypatch.setattr(steps, "read_input", lambda *_: pytest.fail("a recording was read again"))
    before = (project / "out/a/kinetics.csv").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(steps, "fit_recordings", lambda *_, **__: pytest.fail("it was fitted again"))
        said = study(jobs_in(project), project / "out", IN_NM.replace(figures="svg"))
    assert set(said.values()) == {"already fitted; its report was written again"}
    assert list((project / "out/a/figures").iterdir()) and (project / "out/a/kinetics.csv").read_bytes() == before

    said = study(jobs_in(project), project / "out", IN_NM.replace(states=1))
    assert set(said.values()) == {"done, from its stored tracks"}
    assert len(nd.load(project / "out/b").shared_states) == 1


def test_a_changed_file_is_read_alone_and_the_users_edits_stay(project):
    np.save(project / "a.npy", looping(5, 7))
    said = study(jobs_in(project), project / "out")
    assert said == {"a": "done again, as its file has changed", "b": "done, from its stored tracks"}
    assert nd.load(project / "out/a").beads.excluded_fraction[0] == pytest.approx(0.1, abs=0.005)


def test_a_changed_control_refits_its_recording(project):
    a, b = jobs_in(project)
    jobs = [replace(a, control=project / "control.npy"), b]
    for seed in (1, 2):
        np.save(project / "control.npy", harmonic(3000, 300, 0.6, seed))
        assert study(jobs, project / "out")["a"] == "done, from its stored tracks"
    assert study(jobs, project / "out")["a"] == "skipped, already done"


def test_a_result_of_the_user_is_not_taken_over_with_other_settings(tmp_path):
    np.save(tmp_path / "a.npy", looping(5, 0))
    nd.analyze(tmp_path / "a.npy", IN_NM.replace(states=1)).save(tmp_path / "out/a")
    before = json.loads((tmp_path / "out/a/run.json").read_bytes())
    assert "--overwrite" in study([Job(tmp_path / "a.npy")], tmp_path / "out")["a"]
    assert json.loads((tmp_path / "out/a/run.json").read_bytes()) == before


def test_each_recording_is_fitted_with_its_own_calibration_in_any_order(tmp_path):
    """The second recording is of a larger bead, so the first one's calibration would not describe it."""
    np.save(tmp_path / "looped.npy", harmonic(N_POINTS, 180, 0.6, seed=9))
    jobs = []
    for seed, (name, unlooped_nm) in enumerate((("a", 300), ("b", 420))):
        np.save(tmp_path / f"{name}.npy", looping(5, seed, (unlooped_nm, 180)))
        np.save(tmp_path / f"{name}_control.npy", harmonic(N_POINTS, unlooped_nm, 0.6, seed=20 + seed))
        jobs.append(Job(tmp_path / f"{name}.npy", control=tmp_path / f"{name}_control.npy"))
    settings = IN_NM.replace(control=tmp_path / "a_control.npy", looped_control=tmp_path / "looped.npy")
    for out, ordered in ((tmp_path / "forward", jobs), (tmp_path / "backward", jobs[::-1])):
        study(ordered, out, settings)
        assert nd.load(out / "b").bead(0).fit.model.rms_nm[0] == pytest.approx(420, rel=0.05)
        assert pd.read_csv(out / "all_beads.csv").verdict.tolist() == ["looping"] * 2
    assert loop_lifetime_s(tmp_path / "forward") == loop_lifetime_s(tmp_path / "backward") == pytest.approx(5, rel=0.3)
