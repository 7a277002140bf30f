"""Real mouse events on a plot."""

import numpy as np
from qtpy.QtCore import QEvent, QPointF, Qt
from qtpy.QtGui import QMouseEvent, QTextDocument
from qtpy.QtWidgets import QApplication

LEFT, PLAIN, SHIFT = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier, Qt.KeyboardModifier.ShiftModifier


CTRL = Qt.KeyboardModifier.ControlModifier


def read(label):
    """The text of a label as the user sees it."""
    document = QTextDocument()
    document.setHtml(label.text())
    return " ".join(document.toPlainText().split())


def open_view(qtbot, dock, page, name):
    """Chooses a view under Results or Checks, and returns its plot."""
    dock.panes.show_page(page)
    page.which.setCurrentText(name)
    assert page.which.currentText() == name
    qtbot.waitUntil(lambda: not page.runner.busy, timeout=180_000)
    qtbot.wait(50)
    return page.panel.shown


def export(dock, words):
    (action,) = (action for action in dock.exports.menu.actions() if action.text().startswith(words))
    action.trigger()


def point_at(trace, time_s):
    return trace.mapFromScene(trace.box.mapViewToScene(QPointF(time_s, np.mean(trace.box.viewRange()[1]))))


def drag(qtbot, trace, start_s, end_s, keys):
    first, last, viewport = point_at(trace, start_s), point_at(trace, end_s), trace.viewport()
    qtbot.mousePress(viewport, LEFT, keys, first)
    for point in ((first + last) / 2, last):
        qtbot.wait(30)
        places = QPointF(point), QPointF(viewport.mapToGlobal(point))
        QApplication.sendEvent(
            viewport, QMouseEvent(QEvent.Type.MouseMove, *places, Qt.MouseButton.NoButton, LEFT, keys)
        )
    qtbot.mouseRelease(viewport, LEFT, keys, last)
