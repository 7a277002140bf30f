import errno
import os
import re
import subprocess
import sys
import threading

import numpy as np
import pytest
import tifffile
from helpers import CAMERA, COMMAND, IN_NM, SAMPLE, harmonic, run, sample_truth, wait_for

import napari_dhmm as nd
from napari_dhmm.io.track_tables.table import read_table
from napari_dhmm.live import session as live_session
from napari_dhmm.live.opening import open_source
from napari_dhmm.live.refit import Refitter
from napari_dhmm.simulate.sample import sample_movie
from napari_dhmm.tables import notes


@pytest.fixture(scope="module")
def frames():
    return tifffile.imread(SAMPLE)


@pytest.fixture
def pushed(tmp_path, frames, monkeypatch):
    """A running session, and a function that pushes frames and waits until they are tracked."""
    monkeypatch.setattr(live_session, "_REFIT_S", 0.2)
    source = nd.PushSource()
    session = nd.LiveSession(source, CAMERA, tmp_path / "out", record=True).start()

    def push(slots, change=lambda frame: frame):
        for slot in slots:
            source.push(change(frames[slot]), slot)
        wait_for(
            lambda: session.engine and len(session.engine.history) and session.engine.history.slot(-1) == slots[-1]
        )

    yield session, push
    session.halt()


def says(session, text):
    wait_for(lambda: text in " ".join(session.status().warnings), 30)


def test_live_states_and_lifetimes_agree_with_offline_ones(pushed, sample_analysis):
    session, push = pushed
    push(range(500))
    assert session.status().phase == "Still calibrating"
    for start in range(500, 7500, 1000):
        push(range(start, start + 1000))
        wait_for(lambda start=start: session.beads and session.beads[0].usable_s > 0.04 * (start + 900))
    status = session.status()
    assert [bead.phase for bead in status.beads] == ["looping", "looping", "stuck"] and not status.n_missed
    assert status.time_needed_s(0.1) > status.time_needed_s(0.3) > 0 == status.time_needed_s(0.6)
    live_tau_lb = float(re.search(r"loop lifetime \(s\): ([\d.]+) .* from 2 beads", " ".join(status.pooled))[1])
    assert live_tau_lb == pytest.approx(sample_analysis.population.value[1], rel=0.05)
    recent = session.engine.recording(0.04, from_slot=7000)
    assert recent.start_s == 280
    assert np.array_equal(recent.tracks[1].xy_nm, session.engine.recording(0.04).tracks[1].xy_nm[:, 7000:])
    final = session.stop()
    for bead in (0, 1):
        settled = session.engine.history.trace(bead, 2500, 7470)[1].T
        assert np.mean(settled == sample_analysis.bead(bead).states[:, 2500:7470]) >= 0.95
        assert status.beads[bead].fit.tau_lb == pytest.approx(sample_analysis.summary.tau_lb_s[bead], rel=0.1)
    columns = ["tau_lf_s", "tau_lb_s"]
    assert nd.load(session.out).kinetics[columns].to_numpy() == pytest.approx(
        sample_analysis.kinetics[columns].to_numpy(), rel=0.05
    )
    assert final.run["input"]["name"] == "frames.tif" and not (session.out / "live_positions.csv").exists()


def test_missed_frames_are_gaps_in_time_and_blank_in_the_recording(pushed, frames):
    session, push = pushed
    push([*range(100), *range(110, 300)])
    assert session.mark_protein_added() == pytest.approx(299 * 0.04)
    push(range(300, 500))
    assert session.status().n_missed == 10
    result = session.stop()
    assert result.tracks.query("frame == 110").time_s.min() == pytest.approx(4.4) and 105 not in set(
        result.tracks.frame
    )
    assert "10 frames were missed" in " ".join(result.warnings) and result.settings.protein_added == pytest.approx(
        11.96
    )
    recorded = tifffile.imread(session.out / "frames.tif")
    assert not recorded[100:110].any() and np.array_equal(recorded[110:], frames[110:500])


def test_a_control_that_loops_is_called_so(pushed):
    session, push = pushed
    push(range(3750))
    session.mark_protein_added()
    push(range(3750, 7500))
    result = session.stop()
    truth = sample_truth().query("frame < 3750 and bead < 2")
    before = result.periods.query("period == 'before the protein'").set_index("quantity").value
    assert before.looping_probability == pytest.approx(truth.looped.mean(), abs=0.1)
    assert "The control loops" in " ".join(notes.headline(result))


def test_recording_replaces_only_frames_that_were_recorded_live(tmp_path, frames):
    def record(out):
        source = nd.PushSource()
        session = nd.LiveSession(source, CAMERA, out, record=True, overwrite=True).start()
        for frame in frames[:100]:
            source.push(frame)
        session.stop()

    record(tmp_path / "ours")
    record(tmp_path / "ours")
    (tmp_path / "theirs").mkdir()
    tifffile.imwrite(theirs := tmp_path / "theirs" / "frames.tif", frames[:3], photometric="minisblack")
    with pytest.raises(nd.DhmmError, match="would destroy it"):
        record(theirs.parent)
    assert np.array_equal(tifffile.imread(theirs), frames[:3])


def test_marked_periods_have_their_rates_and_the_time_course_grows(pushed):
    session, push = pushed

    def course_reaches(time_s):
        wait_for(lambda: len(course := session.status().tables.get("time_course", ())) and course.end_s.max() > time_s)

    push(range(2500))
    course_reaches(95)
    assert session.mark_period(None) == pytest.approx(100, abs=0.1)
    push(range(2500, 2750))
    session.mark_period("more")
    push(range(2750, 5000))
    course_reaches(195)
    periods = session.stop().periods.drop_duplicates("period")
    assert periods.period.tolist() == ["start", "more"]
    assert periods[["start_s", "end_s"]].to_numpy() == pytest.approx(np.array([[0, 100], [110, 200]]), abs=0.1)


def test_trouble_at_the_microscope_is_reported(pushed):
    session, push = pushed
    push(range(200))
    wait_for(lambda: len(session.beads) == 3 and session.beads[0].status == "ok")
    push(range(200, 300), lambda frame: np.where(np.arange(frame.shape[1]) < 36, frame[0, 0], frame))
    says(session, "Lost bead(s): 0")
    noise = np.random.default_rng(0)
    push(range(300, 400), lambda frame: (frame + noise.normal(0, 1.2, frame.shape)).astype(np.uint8))
    says(session, "Refocus")
    says(session, "stalled")


def test_a_full_disk_is_reported_and_loses_nothing(pushed, monkeypatch):
    session, push = pushed
    push(range(200))
    wait_for(lambda: (session.out / "live_settings.toml").exists() and nd.load(session.out).tracks.frame.max() == 199)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        patch.setattr(tifffile.TiffWriter, "write", full)
        push(range(200, 400))
        says(session, "Positions cannot be saved")
        says(session, "Recording stopped after 200 frames")
    session.halt()
    assert len(nd.load(session.out).tracks) == 400 * 2 * 3
    assert len(tifffile.imread(session.out / "frames.tif")) == 200


def test_what_was_written_opens_after_a_kill(tmp_path):
    with subprocess.Popen(
        [*COMMAND, "live", str(SAMPLE), "--replay", "--speed", "10", "--headless", "--out", str(tmp_path)]
    ) as process:
        wait_for(
            lambda: (
                (tmp_path / "live_settings.toml").exists()
                and (tmp_path / "live_positions.csv").stat().st_size > 100_000
            )
        )
        process.kill()
    with (tmp_path / "live_positions.csv").open("a") as file:
        file.write("0,even,9999,399.96,17.")
    recovered = nd.load(tmp_path)
    assert recovered.beads.status.tolist() == ["ok", "ok", "stuck"] and "interrupted" in recovered.warnings[0]
    assert 250 < recovered.tracks.frame.max() < 9999
    assert nd.analyze(tmp_path).fitted


@pytest.mark.slow
def test_the_command_follows_a_tiff_that_another_process_writes(tmp_path):
    writer = (
        "import sys, time, tifffile\n"
        "for frame in tifffile.imread(sys.argv[1], key=range(300)):\n"
        "    tifffile.imwrite('growing.tif', frame, append=True); time.sleep(0.01)"
    )
    with subprocess.Popen([sys.executable, "-c", writer, str(SAMPLE)], cwd=tmp_path):
        done = run(
            "live",
            "growing.tif",
            "--headless",
            "--idle",
            3,
            "--out",
            "out",
            "--pixel-size",
            65,
            "--frame-interval",
            0.04,
            cwd=tmp_path,
        )
    assert done.returncode == 0, done.stderr
    assert len(nd.load(tmp_path / "out").tracks) == 300 * 2 * 3


def test_a_source_that_never_delivers_or_has_no_scale_is_an_error(tmp_path, frames):
    session = nd.LiveSession(open_source(tmp_path / "never.tif", CAMERA), CAMERA, tmp_path / "a", idle_s=0.2).start()
    assert session.wait(30)
    with pytest.raises(nd.DhmmError, match="does not exist yet"):
        session.stop()
    session = nd.LiveSession(source := nd.PushSource(), nd.Settings(), tmp_path / "b").start()
    source.push(frames[0])
    with pytest.raises(nd.DhmmError, match="--pixel-size"):
        session.stop()


def test_a_stray_file_number_ends_the_run_and_keeps_what_came_before(tmp_path, frames):
    (tmp_path / "frames").mkdir()
    for number, frame in zip([*range(60), 100_000_000], frames, strict=False):
        tifffile.imwrite(tmp_path / "frames" / f"img_{number}.tif", frame)
    session = nd.LiveSession(open_source(tmp_path / "frames", CAMERA, None), CAMERA, tmp_path / "out", idle_s=2)
    session.start()
    session.wait(60)
    result = session.stop()
    assert result.tracks.frame.max() == 59 and any("Frame 100000000" in line for line in result.warnings)


def test_the_running_fit_gives_the_verdicts_of_the_final_one():
    times = np.linspace(0, 1, 6000)
    stage_nm = 120 * np.column_stack([np.sin(900 * times), np.cos(700 * times)])
    ranges_nm = [300, 300, 300, 300, 140, np.where(times < 0.4, 200, 300)]
    xy_nm = np.stack([harmonic(6000, own, seed=seed) + stage_nm for seed, own in enumerate(ranges_nm)], axis=1)
    final, recording = nd.analyze(xy_nm, IN_NM), read_table(xy_nm, IN_NM)
    refitter = Refitter(None, None, threading.Event())
    update = refitter.refit(lambda slot: recording.between(slot * 0.04 or None, None), 6000, 0.04, IN_NM)
    refitter.close()
    assert [bead.status for bead in update.beads] == list(final.beads.status) == ["ok"] * 4 + ["junk", "ok"]
    assert [bead.phase for bead in update.beads] == ["no loop yet"] * 4 + ["junk", "no loop yet"]
    assert [found.sentence() for found in update.caveats] == notes.headline(final) != []


def test_live_mode_finds_the_beads_of_the_dusty_sample_under_the_same_ids(tmp_path):
    frames, source = sample_movie()[:400], nd.PushSource()
    session = nd.LiveSession(source, CAMERA, tmp_path / "out").start()
    for slot, frame in enumerate(frames):
        source.push(frame, slot)
        wait_for(lambda slot=slot: slot < 40 or (session.engine and len(session.engine.history) > slot - 8))
    live, offline = session.stop().beads, nd.track(frames, CAMERA).beads
    assert live.bead.tolist() == offline.bead.tolist() == list(range(6)) and live.status[4] == "stuck"
    anchors = ["anchor_x_px", "anchor_y_px"]
    assert live[anchors].to_numpy() == pytest.approx(offline[anchors].to_numpy(), abs=4)
