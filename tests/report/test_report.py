import re

import av
import numpy as np
import pytest
from helpers import IN_NM, SAMPLE, harmonic, read_report, switching
from PIL import ImageColor

import napari_dhmm as nd
from napari_dhmm.io.sources import open_movie
from napari_dhmm.progress import silent
from napari_dhmm.report.clip import write_clip
from napari_dhmm.report.marks import COLOURS, SIZES, Marks
from napari_dhmm.tables.answer import Answer
from napari_dhmm.tables.wording import with_interval


def test_the_full_report_is_self_contained_and_shows_the_regimes(paper, tmp_path):
    xy = nd.simulate_trace(paper, 20_000, 10, 20, changes=[(480, 2, 2)], seed=0)[0]
    result = nd.analyze(xy, IN_NM.replace(change_points=True, full_report=True, figures="pdf"))
    result.save(tmp_path)
    page = read_report(tmp_path)
    assert {link[0] for link in re.findall(r'(?:src|href)="(#|data:|.*?")', page)} == {"#"}
    assert page.index("<table") < page.index("<figure") and page.count("<figure") == page.count("<figcaption") == 5
    late = result.regimes.iloc[1]
    assert late.start_s == pytest.approx(480, abs=30)
    assert (
        with_interval(late.tau_lb_s, late.tau_lb_low_s, late.tau_lb_high_s) in page and "p-value of the change" in page
    )
    assert [path.read_bytes()[:4] for path in (tmp_path / "figures").iterdir()] == [b"%PDF"] * 5


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((9.94, 7.7, 123.4), "9.9 (7.7-123)"),
        ((np.nan, 200, np.inf), "> 200"),
        ((np.nan, 0, 0.5), "< 0.5"),
        ((np.nan,) * 3, ""),
        ((5.2e-5, 1e-9, 2e-4), "0.000052 (0-0.0002)"),
        ((np.nan, 0, 1e-9), "< 0.000001"),
    ],
)
def test_bounds_are_worded_as_bounds(numbers, text):
    assert with_interval(*numbers) == text


def test_the_report_leads_with_the_answer_in_plain_words(tmp_path):
    xy = harmonic(9000, 200 - 60 * switching(9000, (300, 300)), 0.5)
    nd.analyze(xy, IN_NM.replace(frame_interval=1 / 30)).save(tmp_path)
    page = read_report(tmp_path)
    before, _, variants = page.partition("<details>")
    assert "The bead loops, with 2 states." in before and before.count("ooping probability") == 1
    assert "loop formation time (s)" in variants and "<td>0.033333</td>" in page
    assert re.findall(r"\d\.\d{7,}|\de-\d|ln P", page.partition("<h2>Methods")[0]) == []


def test_the_clip_rings_each_bead_in_its_states_colour(sample_analysis, tmp_path):
    rows, marks = sample_analysis.tracks.query("bead == 0 and field == 'even'"), Marks(sample_analysis)
    frames = range((change := rows.frame[rows.state.diff().abs() == 1].iloc[0]) - 3, change + 3)
    with open_movie(SAMPLE, nd.Settings()) as movie:
        write_clip(tmp_path / "clip.mp4", movie, marks, frames, (0, 80), 0.04, silent)
    with av.open(str(tmp_path / "clip.mp4")) as container:
        pictures = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    for frame, picture in zip(frames, pictures, strict=True):
        state, zoom = rows.state[rows.frame == frame].item(), picture.shape[1] / movie.shape[2]
        x, y = (marks.at(frame).xy_px[0] + 0.5) * zoom * [1, 62.5 / 65]
        on_ring = picture[round(y), round(x + 0.945 * SIZES[state] * marks.ring_px * zoom / 2)]
        assert on_ring.tolist() == pytest.approx(ImageColor.getrgb(COLOURS[state]), abs=30)


def test_a_note_on_a_late_bead_is_linked(tmp_path):
    xy = np.stack([harmonic(300, seed=bead) for bead in range(45)], axis=1)
    xy[100:200, 44] = np.nan
    nd.analyze(xy, IN_NM).save(tmp_path)
    page = read_report(tmp_path)
    assert '<a href="#bead-45">see note</a>' in page and 'id="bead-45"' in page


@pytest.mark.parametrize(("looped_nm", "doubted"), [(300, False), (265, True), (200, False)])
def test_the_verdict_says_when_loops_were_too_slight_to_be_sure_of(looped_nm, doubted):
    result = nd.analyze(harmonic(4000, np.array([300, looped_nm])[switching(4000, [400, 400])]), IN_NM)
    assert ("two readings fit" in Answer.of(result).verdict) == doubted
    assert (result.summary.verdict[0] == "looping") == (looped_nm == 200)
