"""Periods, made and changed with the mouse."""

import numpy as np
import pytest
from helpers import IN_NM, harmonic, switching
from mouse import CTRL, LEFT, PLAIN, drag, point_at, read
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QInputDialog

import napari_dhmm as nd


@pytest.fixture(scope="module")
def two_halves():
    """Loops of 4 s for 200 s, and then of 20 s."""
    beads = []
    for bead in range(6):
        states = np.r_[switching(5000, (500, 100), seed=bead), switching(5000, (125, 500), seed=10 + bead)]
        beads.append(harmonic(10_000, 200 - 60 * states, 0.5, seed=bead))
    return nd.analyze(np.stack(beads, axis=1), IN_NM)


@pytest.fixture
def typed(monkeypatch):
    """The names that the user will type, in turn."""
    names = []
    monkeypatch.setattr(QInputDialog, "getText", lambda *_, **__: (names.pop(0), True))
    return names


def test_found_periods_are_shown_beside_the_beads_and_can_be_taken_over(workspace, shown, two_halves, until):
    fit, below = shown(two_halves)
    first, second = below.periods.strip.periods
    assert first[2] == pytest.approx(200, abs=20) and "The kinetics change in time" in read(fit.answer.verdict)
    raster, course = below.panels["All beads"], below.panels["Time course"]
    assert raster.isVisible() and course.isVisible() and abs(point_at(raster, 200).x() - point_at(course, 200).x()) <= 1
    assert course.shown.series[-1].y[[0, -1]] == pytest.approx([1 / 6, 0.8], abs=0.15)
    below.periods.take_over.click()
    until(lambda: workspace.analysis.settings.period)
    assert workspace.analysis.settings.period == (first, second) and not below.periods.take_over.isVisible()
    fit.undo.click()
    until(lambda: not workspace.analysis.settings.period)
    assert below.periods.take_over.isVisible()


def test_periods_are_dragged_named_moved_removed_and_undone(workspace, shown, two_halves, typed, qtbot, until):
    fit, below = shown(nd.analyze(two_halves.tracks, IN_NM.replace(period=[("all", 0, 400)])))
    strip, review = below.periods.strip, workspace.review

    def fitted_as(*periods):
        qtbot.wait(50)
        until(lambda: not review.stale)
        wanted = [(name, pytest.approx(start, abs=2), pytest.approx(end, abs=2)) for name, start, end in periods]
        assert list(workspace.analysis.settings.period) == wanted

    qtbot.mouseClick(strip.viewport(), Qt.MouseButton.RightButton, pos=point_at(strip, 100))
    strip.menu.actions()[1].trigger()
    strip.menu.hide()
    fitted_as()
    fit.undo.click()
    fitted_as(("all", 0, 400))

    typed.append("<i>fast")
    drag(qtbot, below.panels["All beads"], 1, 180, CTRL)
    fitted_as(("all", 0, 1), ("<i>fast", 1, 180), ("all", 180, 400))
    typed.append("slow")
    qtbot.mouseDClick(strip.viewport(), LEFT, pos=point_at(strip, 300))
    qtbot.mouseRelease(strip.viewport(), LEFT, pos=point_at(strip, 300))
    fitted_as(("all", 0, 1), ("<i>fast", 1, 180), ("slow", 180, 400))
    qtbot.mouseMove(strip.viewport(), point_at(strip, 290))
    drag(qtbot, strip, 290, 330, PLAIN)
    fitted_as(("all", 0, 1), ("<i>fast", 1, 180), ("slow", 220, 400))
    lifetimes = workspace.analysis.periods.query("quantity == 'tau_lb_s'").set_index("period").value
    assert [lifetimes["<i>fast"], lifetimes["slow"]] == pytest.approx([4, 20], rel=0.35)
    assert "<i>fast, 1-" in read(fit.answer.numbers)

    typed.append("between")
    qtbot.mouseMove(strip.viewport(), point_at(strip, 190))
    drag(qtbot, strip, 190, 230, PLAIN)
    fitted_as(("all", 0, 1), ("<i>fast", 1, 180), ("between", 190, 230), ("slow", 230, 400))
    for _ in range(3):
        qtbot.keyClick(strip, Qt.Key.Key_Z, CTRL)
    fitted_as(("all", 0, 1), ("<i>fast", 1, 180), ("all", 180, 400))


def test_the_end_of_a_period_is_dragged(workspace, shown, two_halves, qtbot, until):
    _, below = shown(nd.analyze(two_halves.tracks, IN_NM.replace(period=[("fast", 20, 120)])))
    qtbot.mouseMove(below.periods.strip.viewport(), point_at(below.periods.strip, 120))
    drag(qtbot, below.periods.strip, 120, 190, PLAIN)
    until(lambda: workspace.analysis.settings.period[0][2] > 120)
    assert workspace.analysis.settings.period == (("fast", 20, pytest.approx(190, abs=2)),)
